"""Doped graphene screens charged impurities: a self-consistent loop with a 1/r interaction.

    mpirun -n 2 .venv/bin/python examples/charged_sheet.py --cells 71

That sheet has 10,082 atoms. Ions of charge +1 lie above one atom in a hundred, and the electrons
gather under them. The number of steps hardly depends on the size of the sheet.
"""

import argparse
import logging

import numpy as np
from scipy import sparse

import parerg

HOPPING = -2.7  # eV
COULOMB = 14.4  # e^2 / 4 pi eps_0, in eV angstrom
LATTICE = 2.46 * np.array([[1, 0], [1 / 2, np.sqrt(3) / 2]])  # angstrom
ORBITAL_SIZE, ION_HEIGHT = 1.4, 3.0  # angstrom


def graphene(cells):
    """The hopping matrix of a periodic sheet: first all atoms A, and then all atoms B."""
    step, one = sparse.eye(cells, k=1) + sparse.eye(cells, k=1 - cells), sparse.identity(cells)
    bonds = sparse.kron(one, one) + sparse.kron(step, one) + sparse.kron(one, step)
    return HOPPING * sparse.bmat([[None, bonds], [bonds.T, None]], format="csr")


def interaction(cells, height, permittivity):
    """The function from charges to their potential 1 / sqrt(r^2 + height^2), by Fourier sums.

    r is the distance to the nearest periodic image.
    """
    grid = np.moveaxis(np.indices((cells, cells)), 0, -1)
    images = cells * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])[:, None, None]

    def kernel(offset):
        r = np.linalg.norm((grid + offset - images) @ LATTICE, axis=-1).min(axis=0)
        return np.fft.fft2(COULOMB / permittivity / np.hypot(r, height))

    same, other = kernel(0), kernel(1 / 3)

    def potential(charges):
        A, B = np.fft.fft2(charges.reshape(2, cells, cells))
        return np.fft.ifft2([same * A + other * B, other.conj() * A + same * B]).real.ravel()

    return potential


def sheet(cells, doping=0.02, permittivity=2.5, kT=0.025):
    """The arguments of `parerg.self_consistent`, and the atoms that have an ion above them."""
    n = 2 * cells**2
    ions = np.random.default_rng(0).permutation(n) < n // 100
    of_ions = -interaction(cells, ION_HEIGHT, permittivity)(ions - ions.mean())
    hartree = interaction(cells, ORBITAL_SIZE, permittivity)
    problem = {
        "H": graphene(cells) + sparse.diags(of_ions),
        "potential": lambda q: hartree(q - 1 - doping),
        "electrons": n * (1 + doping),
        "kT": kT,
    }
    return problem, ions


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=71, help="along each side")
    parser.add_argument("--doping", type=float, default=0.02, help="extra electrons for each atom")
    parser.add_argument("--permittivity", type=float, default=2.5, help="of the surroundings")
    args = parser.parse_args(argv)

    problem, ions = sheet(args.cells, args.doping, args.permittivity)
    result = parerg.self_consistent(**problem)
    extra = result.gather(result.populations) - 1
    if result.comm.rank == 0:
        print(f"{result.n} atoms, {result.steps} steps, {result.seconds['solve']:.1f} s")
        print(f"extra electrons: {extra[ions].mean():.4f} under an ion, {extra.mean():.4f} in all")
    return result


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")  # shows each step
    main()
