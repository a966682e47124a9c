"""An ASE calculator from a tight-binding model: a vacancy in silicon is relaxed, and then shaken.

    mpirun -n 2 .venv/bin/python examples/silicon_vacancy.py --cells 3

Each atom has the orbitals s, x, y and z, with Slater and Koster's hoppings and a repulsion between
pairs. The parameters are typical of silicon, but are not fitted to its defects. This needs ASE.
"""

import argparse

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.calculator import Calculator, all_changes
from ase.md.verlet import VelocityVerlet
from ase.neighborlist import neighbor_list
from ase.optimize import BFGS
from scipy import sparse

import parerg

ON_SITE = [-5.25, 1.2, 1.2, 1.2]  # eV
SS_SIGMA, SP_SIGMA, PP_SIGMA, PP_PI = -2.04, 1.75, 2.75, -1.08  # eV, at the distance BOND
REPULSION = 3.457  # eV at that distance, which leaves the crystal without pressure
BOND, FADE, CUTOFF = 2.351, 2.8, 3.6  # angstrom


def decay(r, power):
    """(BOND / r)^power, which fades smoothly to zero between FADE and CUTOFF."""
    x = np.clip((r - FADE) / (CUTOFF - FADE), 0, 1)
    return (BOND / r) ** power * (1 - x**3 * (10 - 15 * x + 6 * x**2))


def hoppings(bonds):
    """A block of 4 x 4 hoppings for each vector from one atom to another."""
    r = np.linalg.norm(bonds, axis=1)
    u, blocks = bonds / r[:, None], np.empty((len(bonds), 4, 4))
    blocks[:, 0, 0], blocks[:, 0, 1:], blocks[:, 1:, 0] = SS_SIGMA, SP_SIGMA * u, -SP_SIGMA * u
    blocks[:, 1:, 1:] = (PP_SIGMA - PP_PI) * u[:, :, None] * u[:, None] + PP_PI * np.eye(3)
    return blocks * decay(r, 2)[:, None, None]


def repulsion(bonds):
    return REPULSION * decay(np.linalg.norm(bonds, axis=1), 4.5)


def slopes(function, bonds):
    """The derivatives of a function of the bonds, as each bond's first atom moves along x, y, z."""
    return [(function(bonds - step) - function(bonds + step)) / 2e-5 for step in 1e-5 * np.eye(3)]


class TightBinding(Calculator):
    """The free energy of the electrons at the temperature kT, plus the repulsion."""

    implemented_properties = ("energy", "free_energy", "forces", "stress")

    def __init__(self, kT=0.1, **options):
        super().__init__()
        self.options = {"kT": kT, "reuse": parerg.Reuse(), **options}

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        count = len(self.atoms)
        first, second, bonds = neighbor_list("ijD", self.atoms, CUTOFF)  # in both directions
        orbital = np.indices((4, 4))
        row, column = 4 * first[:, None, None] + orbital[0], 4 * second[:, None, None] + orbital[1]

        def matrix(blocks):
            places = row.ravel(), column.ravel()
            return sparse.csr_matrix((blocks.ravel(), places), shape=(4 * count, 4 * count))

        # A hopping such as s to z is zero for a bond along x, but its derivative is not. So rho is
        # asked for on whole blocks.
        H = matrix(hoppings(bonds)) + sparse.diags(np.tile(ON_SITE, count))
        pattern = matrix(np.ones(row.shape))
        result = parerg.solve(H, electrons=4 * count, pattern=pattern, **self.options)

        energy = result.free_energy + repulsion(bonds).sum() / 2
        self.results = {"energy": energy, "free_energy": energy, "forces": np.zeros((count, 3))}
        dH, dR = slopes(hoppings, bonds), slopes(repulsion, bonds)
        for axis in range(3):
            by_orbital = result.gather(result.gradient(matrix(dH[axis])))
            by_atom = by_orbital.reshape(count, 4).sum(axis=1) + np.bincount(first, dR[axis], count)
            self.results["forces"][:, axis] = -by_atom
        if "stress" in properties:  # The strain (a, b) moves a bond's far end along a by bond[b].
            virial = [
                result.derivative(matrix(dH[a] * bonds[:, b, None, None])) + dR[a] @ bonds[:, b] / 2
                for a, b in ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
            ]
            self.results["stress"] = -np.array(virial) / self.atoms.get_volume()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=2, help="cubic cells of 8 atoms along a side")
    parser.add_argument("--steps", type=int, default=100, help="of molecular dynamics, 1 fs each")
    args = parser.parse_args(argv)

    from mpi4py import MPI

    def report(line):
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    atoms = bulk("Si", a=4 * BOND / np.sqrt(3), cubic=True).repeat(args.cells)
    atoms.calc = TightBinding()
    per_atom = atoms.get_potential_energy() / len(atoms)
    del atoms[0]
    unrelaxed = atoms.get_potential_energy() - len(atoms) * per_atom
    atoms.rattle(0.02, seed=0)  # The symmetric vacancy may be a saddle point.
    BFGS(atoms, logfile=None).run(fmax=0.01)
    relaxed = atoms.get_potential_energy() - len(atoms) * per_atom
    report(f"the vacancy costs {unrelaxed:.3f} eV, and {relaxed:.3f} eV when it has relaxed")

    thermal = np.sqrt(600 * units.kB * atoms.get_masses())[:, None]
    atoms.set_momenta(thermal * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    steps = VelocityVerlet(atoms, timestep=units.fs).irun(args.steps)
    energies = np.array([(atoms.get_potential_energy(), atoms.get_total_energy()) for _ in steps])
    potential, total = np.ptp(energies, axis=0)
    report(f"the potential energy varies by {potential:.3f} eV, and the total by {total:.4f} eV")
    return unrelaxed, relaxed, potential, total


if __name__ == "__main__":
    main()
