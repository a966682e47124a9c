"""Times one rank, two ranks and a control in turns, inside one job.

A solve on two ranks waits for the slower core, so a shared machine costs it more than it costs
one rank. The control shows that cost alone: each rank solves a case of half the size by itself.
Each solve is also timed in laps, between which the ranks meet. The sum of each lap's best time is
an estimate for cores that nobody else uses.

    mpirun -n 2 python -m benchmarks.two_ranks CASE HALF TURNS
"""

import json
import sys
import time
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measure_one import TOL, checked, launched


def laps(name: str, half: str, turns: int) -> list[np.ndarray]:
    """The seconds, by turn and lap, of one rank, of two and of the control. Answers are checked."""
    found = launched(__spec__.name, 2, [name, half, str(turns)])
    for case, solves in zip((name, name, half), found, strict=True):
        for solve in solves:
            checked(case, solve["band_energy"])
    return [np.array([solve["laps"] for solve in solves]) for solves in found]


def main(name: str, half: str, turns: str) -> None:
    """Print each solve's laps and band energy as JSON."""
    import parerg
    from parerg.linalg.rows import Rows
    from parerg.parallel.comm import own_range
    from parerg.parallel.runtime import MPI

    world = MPI.COMM_WORLD

    class Stopwatch(parerg.Monitor):
        def __init__(self, comm: MPI.Comm) -> None:
            self.comm, self.times = comm, list[float]()

        def tick(self, *_: Any, **__: Any) -> None:
            self.comm.Barrier()  # or a wait could move from one lap to another
            self.times.append(time.perf_counter())

    def solved(H: Any, comm: MPI.Comm) -> dict[str, Any]:
        """The slower rank's figures. A rank without H sleeps, where MPI would spin."""
        found: dict[str, Any] = {"laps": []}
        world.Barrier()
        if H is not None:
            watch = Stopwatch(comm)
            watch.tick()
            result = parerg.solve(
                H, filling=0.5, tol=TOL, method="folded", comm=comm, monitor=watch
            )
            watch.tick()
            found = {"laps": np.diff(watch.times).tolist(), "band_energy": result.band_energy}
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.01)
        return max(world.allgather(found), key=lambda rank: sum(rank["laps"]))

    H, smaller = cases.problem(name)[0], cases.problem(half)[0]
    shared = Rows.from_local(H[slice(*own_range(H.shape[0], world))], world)
    solved(cases.lattice([700]), MPI.COMM_SELF)  # loads the libraries
    alone, together, control = [], [], []
    for turn in range(int(turns)):
        alone.append(solved(H if turn % world.size == world.rank else None, MPI.COMM_SELF))
        if turn % 2:  # a core that has slept may be slower, so each comes first in turn
            control.append(solved(smaller, MPI.COMM_SELF))
        together.append(solved(shared, world))
        if not turn % 2:
            control.append(solved(smaller, MPI.COMM_SELF))
    if world.rank == 0:
        print(json.dumps([alone, together, control]))


if __name__ == "__main__":
    main(*sys.argv[1:])
