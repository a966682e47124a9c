"""Times one rank, two ranks and a control in turns, inside one job.

Two busy cores may each be slower than one alone. The control shows that cost by itself: each rank
solves the whole case, and they exchange nothing.

    mpirun -n 2 python -m benchmarks.two_ranks CASE METHOD TURNS
"""

import json
import sys
import time
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measure_one import checked, launched, spread


def gains(name: str, method: str, turns: int) -> tuple[float, float]:
    """The median gain over one rank of two ranks, and of two separate solves."""
    found = np.array(launched(__spec__.name, 2, [name, method, str(turns)]))
    for band_energy in found[..., 1].ravel():
        checked(name, band_energy)
    alone, together, control = found[..., 0].T
    return float(np.median(alone / together)), float(np.median(2 * alone / control))


def main(name: str, method: str, turns: str) -> None:
    """Print the seconds and the band energy of each turn's three solves as JSON."""
    import parerg
    from parerg.parallel.runtime import MPI

    world = MPI.COMM_WORLD

    def solved(H: Any, comm: MPI.Comm) -> tuple[float, float]:
        """The slower rank's figures. A rank without H sleeps, where MPI would spin."""
        found = 0.0, 0.0
        world.Barrier()
        if H is not None:
            result = parerg.solve(H, method=method, comm=comm, **cases.options(name))
            found = result.seconds["solve"], result.band_energy
        done = world.Ibarrier()
        while not done.Test():
            time.sleep(0.01)
        return max(world.allgather(found))

    H = cases.problem(name)[0]
    shared = spread(H, world)
    parerg.solve(cases.lattice([700]), filling=0.4, method=method)  # loads the libraries
    found = [
        [
            solved(H if turn % world.size == world.rank else None, MPI.COMM_SELF),
            solved(shared, world),
            solved(H, MPI.COMM_SELF),
        ]
        for turn in range(int(turns))
    ]
    if world.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
