"""Magnetic edges of a zigzag graphene ribbon, in the mean-field Hubbard model.

    mpirun -n 2 .venv/bin/python examples/hubbard_ribbon.py --length 200

Each spin feels U times the other's density. The two Hamiltonians share one Fermi level, and the
loop ends with opposite moments on the two edges.
"""

import argparse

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


def self_consistent(T, U, kT, method="auto", accuracy=1e-4, report=lambda line: None):
    """The densities of the two spins at half filling, and the free energy."""
    n = T.shape[0]
    stagger = 0.1 * (-1.0) ** np.arange(n)
    densities = np.array([0.5 + stagger, 0.5 - stagger])
    inputs, residuals = [], []
    with parerg.Reuse() as reuse:
        for step in range(1, 101):
            H = [T + sparse.diags(U * other) for other in densities[::-1]]
            result = parerg.solve(
                H, electrons=n, spin_degeneracy=1, kT=kT, method=method, reuse=reuse, units="eV"
            )
            found = np.array([result.gather(spin.populations) for spin in result.channels])
            # The band energies count the interaction twice.
            energy = result.free_energy - U * densities[0] @ densities[1]
            change = abs(found - densities).max()
            report(f"step {step:2}: F = {energy:.6f} eV, density changes by {change:.1e}")
            if change < accuracy:
                return found, energy
            inputs.append(densities)
            residuals.append(found - densities)
            densities = mixed(inputs[-5:], residuals[-5:]) if change < 1e-2 else found
    raise RuntimeError("the loop has not converged")


def mixed(inputs, residuals):
    """Anderson's mixing: step from the combination of inputs that has the smallest residual."""
    x, r = (np.reshape(history, (len(history), -1)) for history in (inputs, residuals))
    steps = np.linalg.lstsq((r[:-1] - r[-1]).T, -r[-1], rcond=1e-6)[0]
    return (x[-1] + r[-1] + steps @ (x[:-1] + r[:-1] - x[-1] - r[-1])).reshape(inputs[0].shape)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=4, help="zigzag chains across the ribbon")
    parser.add_argument("--length", type=int, default=60, help="cells along it")
    parser.add_argument("--U", type=float, default=3.0, help="on-site repulsion, eV")
    parser.add_argument("--kT", type=float, default=0.01, help="eV")
    parser.add_argument("--method", default="auto")
    args = parser.parse_args(argv)

    from mpi4py import MPI

    def report(line):
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    T = ribbon(args.chains, args.length)
    (up, down), energy = self_consistent(T, args.U, args.kT, args.method, report=report)
    moments = (up - down).reshape(args.length, -1).mean(axis=0)
    report("moments across the ribbon: " + " ".join(f"{m:+.3f}" for m in moments))
    return moments, energy


if __name__ == "__main__":
    main()
