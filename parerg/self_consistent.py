"""`parerg.self_consistent`. Importing it loads neither NumPy nor MPI; calling it does."""

from __future__ import annotations

import time
import warnings
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

from parerg.reuse import Reuse

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from pathlib import Path

    import numpy as np
    from mpi4py import MPI
    from numpy.typing import ArrayLike

    from parerg.driver.inputs import MatrixLike
    from parerg.methods.contract import Monitor
    from parerg.result import Result

# The arguments of `parerg.solve` that describe the problem, and those that say what to give.
_PROBLEM = ("electrons", "filling", "mu", "spin_degeneracy", "weights", "kmesh", "kshift", "kT")
_HOW = ("smearing", "moment", "overlap_cutoff", "tol", "method", "engine", "teams")
_WANTED = ("observables", "pattern", "energy_density", "states", "units")


def self_consistent(
    H: MatrixLike | Sequence[MatrixLike],
    S: MatrixLike | Sequence[MatrixLike] = None,
    *,
    potential: Callable[[np.ndarray], ArrayLike],
    start: ArrayLike | None = None,
    scf_tol: float = 1e-6,
    max_steps: int = 100,
    reuse: Reuse | None = None,
    comm: MPI.Comm | None = None,
    monitor: Monitor | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float | None = None,
    max_time: float | None = None,
    **problem: Any,
) -> Result:
    """Solve H_ij + (V_i + V_j) S_ij / 2, where V is the `potential` of its own populations.

    Call it on every rank of `comm`. Each step is reported to the `monitor`, and to the logger
    "parerg" at the level INFO. docs/loops.md describes the mixing.

    >>> import numpy as np, parerg
    >>> H = np.array([[1.0, -1.0], [-1.0, -1.0]])
    >>> result = parerg.self_consistent(H, potential=lambda q: 4 * (q - 1), electrons=2)
    >>> result.converged, result.gather(result.populations).round(3)
    (True, array([0.801, 1.199]))

    Args:
        H, S: as for `parerg.solve`, without the potential. Give two spins as [H, H].
        potential: a function from the whole populations, of shape (n,) or (channels, n), to the
            on-site energies V, of the same shape. Every rank calls it with the same populations,
            several times in each step, and must return the same V.
        start: the whole populations to start from. By default the first step has V = 0.
        scf_tol: the loop has converged when a step changes no population by more than this.
        max_steps: the most steps, each of which is one solve.
        reuse: a `Reuse` to share with other calls. Without one the steps still share their work.
        checkpoint: a folder in which each step is saved, and from which the same call continues.
        problem: the other arguments of `parerg.solve`, except the parameters of the paper's
            methods. `tol` is tightened to scf_tol / 100 if it is looser than that.

    Returns:
        The last step's `Result`, with the number of `steps`, the largest change of a population
        in each (`changes`), and the whole `potential` V with which it was solved. If the loop has
        not converged, `converged` is false and there is a `RuntimeWarning`.

    Raises what `parerg.solve` does. If `potential` raises on any rank, or returns an array of the
    wrong shape or with a value that is not finite, all ranks raise an `InputError`.
    """
    started = time.monotonic()
    from parerg.driver.call import check_names, public_call
    from parerg.driver.job import prepare
    from parerg.driver.scf.loop import Loop

    with (
        public_call(
            H, comm, monitor, checkpoint, checkpoint_interval, max_time, started
        ) as supervision,
        Reuse() if reuse is None else nullcontext(reuse) as kept,
    ):
        check_names("self_consistent", problem, _PROBLEM + _HOW + _WANTED)
        loop = Loop(prepare(H, S, comm=comm, **problem), potential, start, scf_tol, max_steps)
        result = loop.run(supervision, kept)
    if not result.converged:
        message = "; ".join(result.warnings) or f"method {result.method} has not converged"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result
