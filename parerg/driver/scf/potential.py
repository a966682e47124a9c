"""The caller's `potential`: calling it on all ranks, and adding its values to the Hamiltonian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from parerg.driver.inputs import LARGEST
from parerg.driver.job import Job
from parerg.errors import InputError
from parerg.linalg.patterns import identity, stored_on, union
from parerg.linalg.rows import Rows
from parerg.parallel.comm import broadcast, collective_errors, joined
from parerg.parallel.failures import callback_errors

# The largest change of a population in a finite difference. It is so large because the potential
# may come from an iterative solver or from single precision, and its use needs only two digits.
PROBE = 1e-3
# The ranks' values may differ by this share of the largest, which rounding can explain.
AGREEMENT = 1e-6


class Potential:
    """The function V(q) from populations to on-site energies. All its methods are collective.

    An array is either whole, of shape (channels, n), or holds the `own` columns of this rank.
    """

    def __init__(self, function: Callable[[np.ndarray], Any], job: Job) -> None:
        self._function, self.comm = function, job.comm
        self.shape = len(job.H), job.n
        self.own = slice(*job.H[0].cuts[job.comm.rank : job.comm.rank + 2])
        with collective_errors(self.comm):
            if not callable(function):
                raise InputError(
                    f"potential must be a function of the populations, not {function!r:.60}"
                )

    def __call__(self, populations: np.ndarray) -> np.ndarray:
        """Return the whole V, for this rank's columns of the populations."""
        whole = np.ascontiguousarray(joined(self.comm, populations.T).T)
        with callback_errors(self.comm, "potential"):
            values = self._function(self.for_caller(whole))
        return self.checked(values, "the result of potential")

    def for_caller(self, whole: np.ndarray) -> np.ndarray:
        """Return a whole array in the caller's shape, which is (n,) for a single channel."""
        return whole[0] if len(whole) == 1 else whole

    def checked(self, given: Any, name: str) -> np.ndarray:
        """Return rank 0's copy of a whole array that the caller gives on every rank."""
        with collective_errors(self.comm):
            values = _real_array(given, name, self.shape)
        if self.comm.size == 1:
            return values
        first = values.copy()
        broadcast(self.comm, first)
        with collective_errors(self.comm):
            if abs(values - first).max() > AGREEMENT * abs(first).max():
                raise InputError(
                    f"{name} differs between ranks 0 and {self.comm.rank}: every rank must give "
                    "the same whole array. If it is random, give all ranks one seed"
                )
        return first

    def derivative(self, q: np.ndarray, at_q: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return this rank's columns of dV/dq times `direction`, by a finite difference.

        All three are this rank's columns, and `at_q` is V(q). No population is made negative,
        since a potential such as q^(1/3) would fail there.
        """
        size = max(self.comm.allgather(abs(direction).max(initial=0)))
        if not size:
            return np.zeros_like(q)
        step = direction * (PROBE / size)
        if any(self.comm.allgather(((q >= 0) & (q + step < 0)).any())):
            difference = self(q + np.maximum(step, 0)) - self(q + np.maximum(-step, 0))
            return difference[:, self.own] * (size / PROBE)
        return (self(q + step)[:, self.own] - at_q) * (size / PROBE)


def _real_array(given: Any, name: str, shape: tuple[int, int]) -> np.ndarray:
    """Return a copy of `given` in double precision, with this shape. Raises `InputError`."""
    wanted = shape[1:] if shape[0] == 1 else shape
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iufc":
        raise InputError(
            f"{name} must be an array of numbers of shape {wanted}, not {type(given).__name__}"
        )
    if values.shape not in (wanted, shape):
        spins = values.shape == (2, *wanted)
        hint = "; for two spins, pass [H, H] and spin_degeneracy=1" if spins else ""
        raise InputError(f"{name} has the shape {values.shape}, but must have {wanted}{hint}")
    values = values.reshape(shape)
    bad = np.argwhere(~(abs(values) <= np.float64(LARGEST)))
    if len(bad):
        raise InputError(
            f"{name} is not finite, or too large: it is {values[tuple(bad[0])]} for orbital "
            f"{bad[0][1] + 1}, counting from 1"
        )
    # A Fourier transform leaves an imaginary part of the size of rounding.
    if abs(values.imag).max() > AGREEMENT * abs(values.real).max():
        raise InputError(f"{name} must be real, but has an imaginary part")
    return np.array(values.real, float, order="C")


class Hamiltonians:
    """H_ij + (V_i + V_j) S_ij / 2 for each channel of a job, on a pattern that is fixed."""

    def __init__(self, job: Job) -> None:
        self._terms = []
        for k, H in enumerate(job.H):
            S = job.overlap(k) or identity(H)
            pattern = union([H, S])
            self._terms.append((stored_on(H, pattern), stored_on(S, pattern).local.data))

    def __call__(self, V: np.ndarray) -> list[Rows]:
        """Return the Hamiltonians for the whole potential V."""
        found = []
        for (H, overlaps), on_site in zip(self._terms, V, strict=True):
            row, column, values = H.entries()
            # In a crystal, the columns go through the n orbitals once for each neighbouring cell.
            mean = (on_site[row] + on_site[column % H.n]) / 2
            found.append(H.with_values(values + mean * overlaps))
        return found
