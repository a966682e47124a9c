"""Times one rank, two ranks and a control in turns, inside one job.

A solve on two ranks waits for the slower core, so a shared machine costs it more than it costs
one rank. The control shows that cost alone: each rank solves a case of half the size by itself.

    mpirun -n 2 python -m benchmarks.two_ranks CASE HALF TURNS
"""

import json
import sys
import time
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measure_one import TOL, checked, launched


def times(name: str, half: str, turns: int) -> np.ndarray:
    """By turn, the seconds of one rank, of two, and of the control. Every answer is checked."""
    found = np.array(launched(__spec__.name, 2, [name, half, str(turns)]))
    for turn in found:
        for case, (_, band_energy) in zip((name, name, half), turn, strict=True):
            checked(case, band_energy)
    return found[..., 0]


def main(name: str, half: str, turns: str) -> None:
    """Print each solve's seconds and band energy as JSON."""
    import parerg
    from parerg.linalg.comm import even_cuts
    from parerg.linalg.rows import Rows
    from parerg.linalg.runtime import MPI

    world = MPI.COMM_WORLD

    def solved(H: Any, comm: MPI.Comm) -> tuple[float, float]:
        """The slower rank's figures. A rank without H sleeps, where MPI would spin."""
        found = 0.0, 0.0
        world.barrier()
        if H is not None:
            result = parerg.solve(H, filling=0.5, tol=TOL, method="folded", comm=comm)
            found = result.seconds["solve"], result.band_energy
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.01)
        return max(world.allgather(found))

    H, smaller = cases.problem(name)[0], cases.problem(half)[0]
    start, stop = even_cuts(H.shape[0], world.size)[world.rank : world.rank + 2]
    shared = Rows.from_local(H[start:stop], world)
    solved(cases.lattice([700]), MPI.COMM_SELF)  # loads the libraries
    found = [
        [
            solved(H if turn % world.size == world.rank else None, MPI.COMM_SELF),
            solved(shared, world),
            solved(smaller, MPI.COMM_SELF),
        ]
        for turn in range(int(turns))
    ]
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
