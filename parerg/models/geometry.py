"""Where a cell's atoms are."""

from dataclasses import dataclass

import numpy as np

BOHR = 0.529177210903  # in angstrom (CODATA 2018)
_SYMBOLS = """X H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga
Ge As Se Br Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb
Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es
Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"""
_ELEMENTS = dict(enumerate(_SYMBOLS.split()))


@dataclass(frozen=True, eq=False)
class Geometry:
    """The atoms of one cell, in angstrom and whole on every rank. What is not known is None.

    The rows of `lattice` are the lattice vectors, and those of `positions` are the atoms, whose
    names are `species`. `atom[m]` is the atom, counted from 0, to which the cell's orbital m
    belongs. If H is one matrix for both spins, `spin[m]` is +1 for an orbital with spin up and -1
    for one with spin down. `warnings` say what was assumed or left aside in reading the atoms.
    """

    lattice: np.ndarray | None = None
    positions: np.ndarray | None = None
    atom: np.ndarray | None = None
    species: tuple[str, ...] | None = None
    spin: np.ndarray | None = None
    warnings: tuple[str, ...] = ()


def symbols(atomic_numbers: np.ndarray) -> tuple[str, ...]:
    """Return the chemical symbols. A number that is no element's, such as a ghost atom's, is X."""
    return tuple(_ELEMENTS.get(number, "X") for number in np.ravel(atomic_numbers).tolist())


def alternating_spins(orbitals: int) -> np.ndarray:
    """Return `Geometry.spin` for spinors whose fastest index is the spin: up, down, up, down."""
    return np.resize([1, -1], orbitals)
