"""The Landauer transmission of a disordered ribbon between two clean leads.

    mpirun -n 2 python examples/landauer_ribbon.py [--length 200] [--width 20] [--disorder 0.5]

The ribbon is a square lattice with the hopping -1, and random on-site energies. The leads continue
it for ever, without disorder. Each adds a self-energy Sigma to the column of sites that it touches,
and the transmission is

    T(E) = Tr[Gamma G Gamma G*],    Gamma = i (Sigma - Sigma*),

where G is the block of the Green's function from the first column to the last. The conductance is
T times 2 e^2 / h. A clean ribbon transmits each of the leads' open modes fully.
"""

import argparse

import numpy as np
from mpi4py import MPI
from scipy import sparse

import parerg


def chain(sites: int) -> sparse.csr_matrix:
    """Return the hopping along a line."""
    return sparse.diags([-1.0, -1.0], [1, -1], shape=(sites, sites), format="csr")


def ribbon(length: int, width: int, disorder: float, seed: int = 0) -> sparse.csr_matrix:
    """Return H, with the sites numbered column by column."""
    onsite = np.random.default_rng(seed).uniform(-disorder / 2, disorder / 2, length * width)
    return sparse.kronsum(chain(width), chain(length), "csr") + sparse.diags(onsite)


def lead(energy: float, width: int) -> np.ndarray:
    """Return a lead's retarded self-energy on one column.

    Each transverse mode is a half-infinite chain, whose end has the Green's function -exp(ik) at
    the energy -2 cos k above the mode's own. Outside that band k is imaginary.
    """
    thresholds, modes = np.linalg.eigh(chain(width).toarray())
    x = (energy - thresholds) / 2
    root = np.sqrt(abs(1 - x**2))
    return (modes * (x - np.where(abs(x) < 1, 1j, np.sign(x)) * root)) @ modes.T


def open_modes(energy: float, width: int) -> int:
    """Return the number of modes that travel in a lead."""
    return int((abs(energy + 2 * np.cos(np.pi * np.arange(1, width + 1) / (width + 1))) < 2).sum())


def transmission(H: sparse.csr_matrix, width: int, energies: np.ndarray) -> np.ndarray:
    """Return T at each energy, for a ribbon of two columns or more. Collective."""
    n = H.shape[0]

    def both_leads(z: complex) -> sparse.csr_matrix:
        sigma, inner = lead(z.real, width), sparse.csr_matrix((n - 2 * width, n - 2 * width))
        return sparse.block_diag([sigma, inner, sigma], "csr")

    ends = np.r_[:width, n - width : n]
    green = parerg.green(H, energies=energies, sites=ends, self_energy=both_leads)
    found = []
    for energy, block in zip(energies, green.blocks, strict=True):
        sigma, across = lead(energy, width), block[width:, :width]
        gamma = 1j * (sigma - sigma.conj().T)
        found.append(np.trace(gamma @ across @ gamma @ across.conj().T).real)
    return np.array(found)


def main() -> None:
    """Print the open modes and the transmission across the lower half of the band."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--width", type=int, default=20)
    parser.add_argument("--disorder", type=float, default=0.5)
    args = parser.parse_args()
    energies = np.linspace(-3.9, -0.1, 20)
    found = transmission(ribbon(args.length, args.width, args.disorder), args.width, energies)
    if MPI.COMM_WORLD.rank == 0:
        print("energy  open modes  transmission")
        for energy, T in zip(energies, found, strict=True):
            print(f"{energy:6.2f}  {open_modes(energy, args.width):10}  {T:12.8f}")


if __name__ == "__main__":
    main()
