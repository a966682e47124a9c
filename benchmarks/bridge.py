"""The share of a step that the library's bridge takes, once its routing is made.

    mpirun -n 2 python -m benchmarks.bridge

The matrices are dealt to the ranks as SIESTA deals them: columns in blocks of 24, each with its
rows out of order. The calls are those of libparerg_elsi, without the few lines of C before them.
"""

import json
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

from parerg.library.elsi import CYCLIC_COLUMNS, PARALLEL, PEXSI, Elsi, cyclic_share
from parerg.library.pointer import Pointer
from parerg.parallel.runtime import MPI

BLOCK, STEPS = 24, 4


def wire(n, reach):
    """H and S of a disordered chain with hoppings to so many neighbours on each side."""
    steps = np.arange(1, reach + 1)
    bonds = sparse.diags(np.exp(1.0 - steps), steps, (n, n))
    H = sparse.diags(np.random.default_rng(0).uniform(-0.2, 0.2, n)) - bonds - bonds.T
    return H.tocsr(), (sparse.identity(n) + 0.1 * (bonds + bonds.T)).tocsr()


def sheet(side):
    """H and S of a square lattice."""
    return [sparse.kronsum(A, A, "csr") / 2 for A in wire(side, 1)]


def pointer(array):
    return Pointer(array.ctypes.data, array.dtype)


def seconds_of_steps(H, S, comm):
    """The time of the calls that SIESTA makes in each step."""
    n, seconds = H.shape[0], []
    own = cyclic_share(n, BLOCK, comm.rank, comm.size)[::-1] - 1
    H, S = H[own].sorted_indices(), S[own].sorted_indices()
    rows, starts = H.indices[::-1] + 1, 1 + H.indptr[-1] - H.indptr[::-1]
    handle = Elsi(PEXSI, PARALLEL, CYCLIC_COLUMNS, n, 0.9 * n, n)
    overlap, rho, energy = S.data[::-1].copy(), np.ones(H.nnz), np.zeros(1)
    for step in range(STEPS):
        values = (1 + 1e-3 * step) * H.data[::-1]
        comm.Barrier()
        began = time.perf_counter()
        handle.set_csc(0, H.nnz, len(own), pointer(rows), pointer(starts))
        handle.set_csc_blk(BLOCK)
        handle.set_mpi(comm.py2f())
        handle.dm_sparse(*map(pointer, (values, overlap, rho, energy)))
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def main():
    comm = MPI.COMM_WORLD
    cases = {"wire": lambda: wire(8000, 80), "sheet": lambda: sheet(256)}
    cases["chain"] = lambda: wire(400_000, 1)
    with TemporaryDirectory() as folder:
        log = Path(folder, "log")
        os.environ["PARERG_LOG"] = str(log)
        for name, make in cases.items():
            H, S = make()
            whole = seconds_of_steps(H, S, comm)
            if comm.rank == 0:
                lines = log.read_text().splitlines()[-STEPS:]
                solve = np.array([json.loads(line)["seconds"]["solve"] for line in lines])
                share = whole / solve - 1
                print(
                    f"{name}: {H.shape[0]} rows, {H.nnz} entries, solve {np.median(solve[1:]):.2f} "
                    f"s, bridge {np.median(share[1:]):.1%} (first step {share[0]:.1%})"
                )


if __name__ == "__main__":
    main()
