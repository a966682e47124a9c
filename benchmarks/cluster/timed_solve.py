"""One whole solve of a case of `benchmarks.cases`, between the marks that the simulator reads.

    python -m benchmarks.cluster.simulate 8 python -m benchmarks.cluster.timed_solve cubic:20x20x20

It prints the band energy, the method, the teams and any predictions as JSON.
"""

import argparse
import ctypes
import json
import time
from pathlib import Path
from typing import Any

import parerg
from benchmarks import cases
from benchmarks.measure_one import spread
from parerg.greens.shared import SharedPencils
from parerg.parallel.runtime import MPI

LOOP_STEP = 1.0001  # the factor by which H differs in the step before a timed one
CORES = 2  # that the ranks are taken to share


def slow_the_clock(ranks: int) -> None:
    """Let the wall clock run as it would for a rank with a core of its own.

    Ranks meet by the clock to report their progress. On shared cores they would do so too often.
    """
    wall, factor = time.monotonic, max(ranks / CORES, 1)
    time.monotonic = lambda: wall() / factor


def watch_teams() -> list[int]:
    """Return a list, to which each solve by poles will add the number of its teams."""
    counts, original = [], SharedPencils.__init__

    def watched(self: SharedPencils, *arguments: Any, **named: Any) -> None:
        original(self, *arguments, **named)
        counts.append(self.teams.count)

    SharedPencils.__init__ = watched  # type: ignore[method-assign]
    return counts


def own_rows(case: str, comm: MPI.Comm) -> list[Any]:
    """Return this rank's rows of H and of S, which may be None."""
    whole = cases.problem(case) if comm.rank == 0 else (None, None)
    return [None if rows is None else rows.local for rows in (spread(A, comm) for A in whole)]


def forget_peak_memory() -> None:
    """Let the peak of this process's memory begin anew, without what building H took."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def main() -> None:
    """Solve the case of the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case")
    parser.add_argument("--teams", type=int)
    parser.add_argument("--again", action="store_true", help="time the second step of a loop")
    parser.add_argument("--predict", type=int, nargs="*", default=[], metavar="RANKS")
    args, comm = parser.parse_args(), MPI.COMM_WORLD

    slow_the_clock(comm.size)
    parerg.solve(own_rows("chain:600", comm)[0], electrons=222)  # loads the libraries
    (H, S), teams = own_rows(args.case, comm), watch_teams()
    options = cases.options(args.case) | {"teams": args.teams}
    forget_peak_memory()
    with parerg.Reuse() as reuse:
        if args.again:
            MPI.Pcontrol(1)  # The memory counts from here.
            parerg.solve(LOOP_STEP * H, S, reuse=reuse, **options)
        MPI.Pcontrol(1)
        result = parerg.solve(H, S, reuse=reuse, **options)
        MPI.Pcontrol(0)

    found = {"band_energy": result.band_energy, "method": result.method}
    found["teams"] = teams[-1] if teams else 1
    found["forecasts"] = [parerg.predict(H, S, ranks=P, **options).summary() for P in args.predict]
    if comm.rank == 0:
        print(json.dumps(found))


if __name__ == "__main__":
    main()
