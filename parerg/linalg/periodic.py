"""A matrix of a crystal in real space, and its Bloch sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import owners, route
from parerg.parallel.runtime import MPI


@dataclass(frozen=True)
class PeriodicRows(Rows):
    """This rank's rows of the blocks A(R), side by side.

    Column r n + j couples to orbital j in the cell at R = `shifts[r]`, in lattice vectors. The
    shifts are in the order of `ordered_shifts`, so the first block is the home cell's.
    """

    shifts: np.ndarray

    @classmethod
    def from_couplings(
        cls,
        shifts: np.ndarray,
        row: np.ndarray,
        column: np.ndarray,
        value: np.ndarray,
        comm: MPI.Comm,
        cuts: np.ndarray,
    ) -> PeriodicRows:
        """Assemble entries that any rank may hold, with columns r n + j. Repeated entries add."""
        row, column, value = route(comm, owners(cuts, row), row, column, value)
        start, stop = cuts[comm.rank : comm.rank + 2]
        shape = stop - start, len(shifts) * int(cuts[-1])
        return cls(sparse.csr_matrix((value, (row - start, column)), shape), cuts, comm, shifts)

    @classmethod
    def at_home(cls, A: Rows) -> PeriodicRows:
        """The crystal of uncoupled copies of A."""
        return cls(A.local, A.cuts, A.comm, np.zeros((1, 3), np.int64))

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The r and the j of each local entry, in storage order."""
        r, j = np.divmod(self.local.indices.astype(np.int64), self.n)
        return r, j

    def with_values(self, values: np.ndarray) -> PeriodicRows:
        parts = (values, self.local.indices, self.local.indptr)
        return replace(self, local=sparse.csr_matrix(parts, shape=self.local.shape))

    def adjoint(self) -> PeriodicRows:
        """The matrix whose block at R is A(-R)*."""
        (row, _, value), (r, j) = self.entries(), self.blocks()
        column = places(self.shifts, -self.shifts)[r] * self.n + row
        return self.from_couplings(self.shifts, j, column, value.conj(), self.comm, self.cuts)

    def relaid(self, shifts: np.ndarray, cuts: np.ndarray) -> PeriodicRows:
        """The same matrix among more `shifts`, and divided among the ranks at `cuts`."""
        if np.array_equal(shifts, self.shifts) and np.array_equal(cuts, self.cuts):
            return self
        (row, _, value), (r, j) = self.entries(), self.blocks()
        column = places(shifts, self.shifts)[r] * self.n + j
        return self.from_couplings(shifts, row, column, value, self.comm, cuts)

    def at(self, k: Sequence[float] | np.ndarray) -> Rows:
        """A(k) = sum_R A(R) exp(2 pi i k.R), for k in fractions of the reciprocal vectors.

        Its pattern is the same at every k. It is real if A(R) and the phases are.
        """
        pattern, place = self.folded
        terms = self.local.data * phases(self.shifts @ np.asarray(k, float))[self.blocks()[0]]
        values = np.bincount(place, terms.real, pattern.local.nnz).astype(float, copy=False)
        if np.iscomplexobj(terms):
            values = values + 1j * np.bincount(place, terms.imag, pattern.local.nnz)
        return pattern.with_values(values)

    @cached_property
    def folded(self) -> tuple[Rows, np.ndarray]:
        """The pattern of A(k), and the place in it of each local entry."""
        rows, n = self.local.shape[0], self.n
        keys = (self.entries()[0] - self.start) * n + self.blocks()[1]
        keys, place = np.unique(keys, return_inverse=True)
        parts = np.ones(len(keys), bool), keys % n, np.searchsorted(keys, n * np.arange(rows + 1))
        return Rows(sparse.csr_matrix(parts, shape=(rows, n)), self.cuts, self.comm), place


def phases(turns: np.ndarray) -> np.ndarray:
    """exp(2 pi i turns), as real numbers if all are 1 or -1."""
    turns = turns - np.round(turns)
    real = np.isin(abs(turns), (0, 0.5)).all()
    return 1 - 4 * abs(turns) if real else np.exp(2j * np.pi * turns)


def ordered_shifts(shifts: np.ndarray) -> np.ndarray:
    """R = 0, and then each other R and -R of `shifts` once, in lexical order."""
    shifts = shifts[np.unique(_keys(shifts), return_index=True)[1]]  # Few are distinct.
    both = np.vstack([shifts, -shifts]).astype(np.int64)
    keys = np.unique(_keys(both), return_index=True)[1]
    return np.vstack([np.zeros((1, 3), np.int64), both[keys][both[keys].any(axis=1)]])


def places(shifts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index in `shifts` of each of `wanted`, all of which it must hold."""
    keys = _keys(shifts)
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], _keys(wanted))]


def _keys(shifts: np.ndarray) -> np.ndarray:
    """One number for each shift, whose components must be below 2^20 in size."""
    return shifts @ np.array([2**42, 2**21, 1], np.int64)
