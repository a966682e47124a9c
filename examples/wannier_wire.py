"""Anderson localisation in a wire that is cut from a Wannier-style model.

    mpirun -n 2 .venv/bin/python examples/wannier_wire.py --length 2000

The model is a list of hoppings H(R), as in Wannier90's hr.dat: here the t2g orbitals of a cubic
perovskite. Each rank builds only its own rows. The states at the Fermi level shrink as the
disorder grows.
"""

import argparse
import itertools

import numpy as np
from mpi4py import MPI

import parerg
from parerg.models import Cell, Tiling, supercell, with_disorder

# In eV: to the nearest neighbours in an orbital's plane and out of it, and diagonally within it.
IN_PLANE, OUT_OF_PLANE, DIAGONAL = -0.26, -0.03, -0.08
# Between two orbitals, diagonally in the plane of their normals.
MIXING = 0.01


def t2g():
    """Orbital m (yz, zx, xy) lies in the plane normal to axis m."""
    hoppings = []
    for R in itertools.product((-1, 0, 1), repeat=3):
        axes = np.flatnonzero(R)
        for m in range(3):
            if len(axes) == 1:
                hoppings.append((R, m, m, OUT_OF_PLANE if R[m] else IN_PLANE))
            elif len(axes) == 2 and not R[m]:
                a, b = axes
                mixing = MIXING * R[a] * R[b]
                hoppings += [(R, m, m, DIAGONAL), (R, a, b, mixing), (R, b, a, mixing)]
    return Cell(3, *map(np.array, zip(*hoppings, strict=True)))


def wire(length, width, disorder, seed, comm):
    """Periodic along its length, and open on its four sides."""
    tiling = Tiling((length, width, width), periodic=(True, False, False))
    return with_disorder(supercell(t2g(), tiling, comm), disorder, seed)


def participation(result):
    """For each eigenvector, the number of orbitals over which it spreads: 1 / sum |v|^4."""
    return 1 / result.comm.allreduce((abs(result.eigenpairs.vectors) ** 4).sum(axis=0))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--length", type=int, default=100, help="cells along the wire")
    parser.add_argument("--width", type=int, default=2, help="cells across it")
    parser.add_argument("--disorder", type=float, nargs="+", default=[0.2, 1.0, 3.0], help="eV")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--method", default="auto")
    args = parser.parse_args(argv)

    comm, results = MPI.COMM_WORLD, []
    for disorder in args.disorder:
        H = wire(args.length, args.width, disorder, args.seed, comm)
        # One electron in each cell, as in SrVO3.
        result = parerg.solve(H, filling=1 / 6, states=8, method=args.method, units="eV")
        spread = participation(result).mean()
        if comm.rank == 0:
            print(
                f"W = {disorder:g} eV: E = {result.band_energy:.6f} eV, mu = {result.mu:.5f} eV, "
                f"states at mu cover {spread:.0f} of {result.n} orbitals ({result.method})"
            )
        results.append(result)
    return results


if __name__ == "__main__":
    main()
