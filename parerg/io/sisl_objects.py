"""From a sisl Hamiltonian to cells, and from rho back to a sisl DensityMatrix."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.io.matrices.sisl_export import atoms, couplings
from parerg.linalg.periodic import places
from parerg.models.cell import Cell
from parerg.models.geometry import Geometry, alternating_spins


def is_hamiltonian(matrix: Any) -> bool:
    """Return whether this is a sisl Hamiltonian. Whoever has one has imported sisl already."""
    return "sisl" in sys.modules and isinstance(matrix, sys.modules["sisl"].Hamiltonian)


def geometry_in(H: Any) -> Geometry:
    """Return the atoms of a sisl Hamiltonian, and the spins of its rows if they are spinors."""
    spin = alternating_spins(len(H)) if len(H) == 2 * H.no else None
    found = atoms(H)
    species = tuple(found["species"].tolist())
    return Geometry(found["lattice"], found["positions"], found["atom"], species, spin)


def cells_of(H: Any, has_mu: bool = False) -> tuple[list[Cell], Cell | None]:
    """Return H for each collinear spin, or for the spinors with spin as the fastest index, and S.

    A Nambu Hamiltonian is taken only if the caller `has_mu`, since its states count no electrons.
    """
    if H.spin.is_nambu and not has_mu:
        raise InputError(
            "the states of a superconducting (Nambu) Hamiltonian count no electrons: give mu=0 "
            "in place of a count, with the chemical potential in H"
        )
    arrays = couplings(H)

    def cell(name: str) -> Cell:
        parts = (arrays[f"{name}_{part}"] for part in ("shift", "row", "column", "value"))
        return Cell(len(H), *parts)

    spins = [cell(name) for name in ("H0", "H1") if f"{name}_value" in arrays]
    return spins, None if H.orthogonal else cell("S")


def density_matrix(H: Any, channels: list[sparse.csr_matrix], shifts: np.ndarray | None) -> Any:
    """Return the DensityMatrix with H's geometry and overlap, from the whole rho of each channel.

    With `shifts`, each rho has a block for each of them. The result has H's kind of spin, except
    that a complex non-collinear H gives the kind spin-orbit, which holds all of each 2 x 2 block.
    """
    if not is_hamiltonian(H):
        raise InputError(f"H must be a sisl Hamiltonian, not {type(H).__name__}")
    import sisl

    if H.spin.is_nambu:
        raise InputError("sisl cannot hold the rho of a Nambu Hamiltonian: use result.density")
    spins, S = cells_of(H)
    if len(channels) != len(spins) or channels[0].shape[0] != len(H):
        raise InputError("this result is not that of the sisl Hamiltonian H")
    # Every pair of orbitals that is coupled gets all its spin components.
    size, n = len(H) // H.no, H.no
    home = Cell(n, np.zeros((n, 3), int), np.arange(n), np.arange(n), np.zeros(n))
    coupled = [Cell(n, A.shift, A.row // size, A.column // size, A.value) for A in (*spins, S) if A]
    pairs = Cell.joined(n, [home, *coupled]).summed()
    values = np.array(
        [
            _at(
                rho,
                Cell(
                    len(H), pairs.shift, size * pairs.row + a, size * pairs.column + b, pairs.value
                ),
                shifts,
            )
            for rho in channels
            for a, b in np.ndindex(size, size)
        ]
    )
    is_complex, spin = np.dtype(H.dtype).kind == "c", sisl.Spin(H.spin.kind)
    if size == 2:
        spin = sisl.Spin("spin-orbit") if is_complex else spin
        values = _components(values, spin, complex if is_complex else float)
    values = values.astype(complex) if is_complex else values
    column = H.geometry.sc_index(pairs.shift) * n + pairs.column
    parts = [sparse.csr_matrix((part, (pairs.row, column)), (n, H.no_s)) for part in values]
    overlap = None if H.orthogonal else H.tocsr(H.S_idx)
    return sisl.DensityMatrix.fromsp(H.geometry, parts, overlap, spin=spin)


def _at(rho: sparse.csr_matrix, wanted: Cell, shifts: np.ndarray | None) -> np.ndarray:
    """Return rho at the `wanted` couplings. At Gamma it is the same for all images."""
    block = 0 if shifts is None else places(shifts, wanted.shift)
    return np.asarray(rho[wanted.row, block * wanted.orbitals + wanted.column]).ravel()


def _components(blocks: np.ndarray, spin: Any, dtype: type) -> np.ndarray:
    """Return sisl's components that come nearest to the 2 x 2 `blocks`, one in each column.

    sisl is asked what block each component stands for, since its versions differ in the signs.
    """
    import sisl

    atom = sisl.Geometry([0, 0, 0], sisl.Atom(1), sisl.Lattice(1, nsc=[1, 1, 1]))
    probe, images = sisl.DensityMatrix(atom, spin=spin, dtype=dtype), []
    units = np.eye(probe.shape[2])
    units = np.vstack([units, 1j * units]) if dtype is complex else units
    for unit in units:
        probe[0, 0] = unit
        images.append(probe.Dk(format="array").ravel())
    basis = np.hstack([np.real(images), np.imag(images)]).T
    return units.T @ np.linalg.pinv(basis) @ np.vstack([blocks.real, blocks.imag])
