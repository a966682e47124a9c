"""Magnetic edges of a zigzag graphene ribbon, in the mean-field Hubbard model.

    mpirun -n 2 .venv/bin/python examples/hubbard_ribbon.py --length 200

Each spin feels U times the other's density. The two Hamiltonians share one Fermi level, and the
loop ends with opposite moments on the two edges.
"""

import argparse
import logging

import numpy as np
from scipy import sparse

import parerg

HOPPING = -2.7  # eV


def ribbon(chains, length):
    """The hopping matrix of zigzag chains side by side, closed into a ring of `length` cells.

    Site k of a cell is the k-th across the ribbon, so even and odd k are the two sublattices.
    """
    across = 2 * chains
    within = sparse.eye(across, k=1)
    onward = sparse.lil_matrix((across, across))
    for chain in range(chains):
        a, b = 2 * chain, 2 * chain + 1
        onward[(a, b) if chain % 2 else (b, a)] = 1
    step = sparse.eye(length, k=1) + sparse.eye(length, k=1 - length)
    bonds = sparse.kron(sparse.identity(length), within) + sparse.kron(step, onward)
    return sparse.csr_matrix(HOPPING * (bonds + bonds.T))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=4, help="zigzag chains across the ribbon")
    parser.add_argument("--length", type=int, default=60, help="cells along it")
    parser.add_argument("--U", type=float, default=3.0, help="on-site repulsion, eV")
    parser.add_argument("--kT", type=float, default=0.01, help="eV")
    parser.add_argument("--method", default="auto")
    args = parser.parse_args(argv)

    T, U = ribbon(args.chains, args.length), args.U
    stagger = 0.1 * (-1.0) ** np.arange(T.shape[0])
    result = parerg.self_consistent(
        [T, T],
        potential=lambda spins: U * spins[::-1],
        start=[0.5 + stagger, 0.5 - stagger],
        filling=0.5,
        spin_degeneracy=1,
        kT=args.kT,
        method=args.method,
    )
    up, down = (result.gather(spin.populations) for spin in result.channels)
    energy = result.free_energy - U * up @ down  # The bands count the interaction twice.
    moments = (up - down).reshape(args.length, -1).mean(axis=0)
    if result.comm.rank == 0:
        print(f"free energy: {energy:.6f} eV")
        print("moments across the ribbon:", *(f"{m:+.3f}" for m in moments))
    return moments, energy


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")  # shows each step
    main()
