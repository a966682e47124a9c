"""One timed solve in a process of its own, for the other benchmarks.

mpirun -n R python -m benchmarks.measure_one CASE METHOD REPEATS
"""

import json
import resource
import subprocess
import sys
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks import cases

TOL = 1e-8


def measure(
    name: str, ranks: int = 1, method: str = "folded", repeats: int = 1, mpi: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The median of `repeats` solves, after checking its band energy. `mpi` goes to mpirun."""
    found = launched(__spec__.name, ranks, [name, method, str(repeats)], mpi)
    return {**found, "error": checked(name, found["band_energy"])}


def launched(module: str, ranks: int, arguments: list[str], mpi: tuple[str, ...] = ()) -> Any:
    """The JSON that a module prints under mpirun."""
    command = ["mpirun", "--oversubscribe", "-n", str(ranks), *mpi, sys.executable, "-m", module]
    output = subprocess.run([*command, *arguments], stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout)


def checked(name: str, band_energy: float) -> float:
    """The error over the tolerance. A wrong answer ends the benchmark."""
    exact, allowed = _exact(name)
    if not (error := abs(band_energy - exact) / allowed) <= 1:
        sys.exit(f"{name}: the band energy is {band_energy}, not {exact}")
    return error


@cache
def _exact(name: str) -> tuple[float, float]:
    energies = cases.spectrum(name)
    n = len(energies)
    return energies @ np.clip(n - 2 * np.arange(n), 0, 2), TOL * n * np.ptp(energies)


def main(name: str, method: str, repeats: str) -> None:
    """Print the run's figures as JSON."""
    import parerg
    from parerg.linalg.rows import Rows
    from parerg.parallel.comm import even_cuts
    from parerg.parallel.events import EVENTS
    from parerg.parallel.runtime import MPI, PETSc

    comm = MPI.COMM_WORLD

    def spread(matrix: Any) -> Rows | None:
        whole = comm.bcast(None if matrix is None else matrix.shape[0])
        if whole is None:
            return None
        cuts = even_cuts(whole, comm.size)
        parts = [matrix[a:b] for a, b in pairwise(cuts)] if comm.rank == 0 else []
        return Rows.from_local(comm.scatter(parts), comm)

    parerg.solve(cases.lattice([700]), filling=0.5, method=method)  # loads the libraries
    idle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    H, S = map(spread, cases.problem(name) if comm.rank == 0 else (None, None))
    PETSc.Log.begin()
    times = []
    for _ in range(int(repeats)):
        comm.barrier()
        result = parerg.solve(H, S, filling=0.5, tol=TOL, method=method)
        times.append(result.seconds["solve"])
        found = result.summary()
        del result
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    logs = {phase: event.getPerfInfo() for phase, event in EVENTS.items()}
    phases = {
        phase: (log["time"] / len(times), log["flops"] / len(times)) for phase, log in logs.items()
    }
    found["by_rank"] = comm.gather({"peak": 1024 * peak, "idle": 1024 * idle, "phases": phases})
    if comm.rank == 0:
        print(json.dumps({**found, "seconds": float(np.median(times))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
