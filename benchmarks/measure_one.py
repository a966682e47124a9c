"""Timed solves in a process of their own, for the other benchmarks.

    mpirun -n R python -m benchmarks.measure_one CASE METHOD REPEATS

A METHOD may name an engine, as in `folded/petsc`. With `auto/reuse`, each solve follows one of a
slightly different Hamiltonian, whose `Reuse` it gets. `auto/portable` does without AVX-512.
"""

import ctypes
import json
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import cases

STEP = 1e-3  # the on-site noise by which two steps of a loop differ


def measure(name: str, ranks: int = 1, method: str = "auto", repeats: int = 1) -> dict[str, Any]:
    """The median of `repeats` solves, after checking the band energy."""
    found = launched(__spec__.name, ranks, [name, method, str(repeats)])
    return {**found, "error": checked(name, found["band_energy"])}


def launched(module: str, ranks: int, arguments: list[str]) -> Any:
    """The JSON that a module prints under mpirun."""
    command = ["mpirun", "--oversubscribe", "-n", str(ranks), sys.executable, "-m", module]
    output = subprocess.run([*command, *arguments], stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout)


def checked(name: str, band_energy: float) -> float:
    """The error over the tolerance. A wrong answer ends the benchmark."""
    exact, allowed = cases.reference(name)
    if not (error := abs(band_energy - exact) / allowed) <= 1:
        sys.exit(f"{name}: the band energy is {band_energy}, not {exact}")
    return error


def spread(matrix: sparse.csr_matrix | None, comm: Any) -> Any:
    """Rank 0's matrix, divided among the ranks."""
    from parerg.linalg.rows import Rows
    from parerg.parallel.comm import even_cuts

    n = comm.bcast(None if matrix is None else matrix.shape[0])
    if n is None:
        return None
    parts = [matrix[a:b] for a, b in pairwise(even_cuts(n, comm.size))] if comm.rank == 0 else []
    return Rows.from_local(comm.scatter(parts), comm)


def _resident(key: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(key))


def main(name: str, method: str, repeats: str) -> None:
    """Print the run's figures as JSON."""
    import parerg
    from parerg.driver.execute import predict
    from parerg.driver.job import prepare
    from parerg.linalg.selinv import native
    from parerg.parallel.events import EVENTS
    from parerg.parallel.runtime import MPI, PETSc
    from parerg.parallel.speed import slowness

    comm, (method, _, way) = MPI.COMM_WORLD, method.partition("/")
    options = cases.options(name) | {"method": method} | ({"engine": way} if way == "petsc" else {})
    if way == "portable":
        native.USABLE[:] = [native.PORTABLE]
    for warm_up in ("poles", "dense", "folded"):  # loads the libraries
        parerg.solve(cases.lattice([400]), filling=0.4, method=warm_up)
    H, S = (spread(A, comm) for A in (cases.problem(name) if comm.rank == 0 else (None, None)))
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # The peak begins anew.
    before, times, peaks = _resident("VmRSS"), [], []
    PETSc.Log.begin()
    for _ in range(int(repeats)):
        with parerg.Reuse() as reuse:
            if way == "reuse":
                noise = np.random.default_rng(0).uniform(-STEP, STEP, H.n)
                parerg.solve(H.local + sparse.diags(noise), S, reuse=reuse, **options)
            comm.barrier()
            found = parerg.solve(H, S, reuse=reuse if way == "reuse" else None, **options).summary()
        times.append(found["seconds"]["solve"])
        peaks.append(_resident("VmHWM"))
    logs = {phase: event.getPerfInfo() for phase, event in EVENTS.items()}
    phases = {
        phase: (log["time"] / len(times), log["flops"] / len(times)) for phase, log in logs.items()
    }
    found["by_rank"] = comm.gather({"peak": peaks[0], "before": before, "phases": phases})
    predicted = predict(prepare(H, S, **options), thorough=found["n"] < 200_000)
    estimates = predicted.slower(slowness()).estimates
    found["estimates"] = {key: (cost.seconds, cost.bytes_total) for key, cost in estimates.items()}
    if comm.rank == 0:
        print(json.dumps({**found, "seconds": float(np.median(times))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
