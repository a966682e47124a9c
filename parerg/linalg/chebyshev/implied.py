"""Rows of a Chebyshev series of H on H's own pattern, half of which the others may imply.

If all of a site's neighbours have their rows, symmetry gives its hops, and the recurrence
T_(k+1)(j, j) = 2 sum over l of y(j, l) T_k(l, j) - T_(k-1)(j, j) gives its diagonal.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from parerg.parallel.comm import offsets


class SeriesRows:
    """Collects the series on `rows` of H, which begin at row `start` and store their diagonal.

    `needed` are those of the rows, counted from `start`, whose T_k must be given to `add`.
    """

    def __init__(
        self, rows: sparse.csr_matrix, start: int, bounds: tuple[float, float], series: np.ndarray
    ) -> None:
        self.rows, self.start, self.series = rows, start, series
        count, n = rows.shape
        row, column = np.repeat(np.arange(count), np.diff(rows.indptr)), rows.indices - start
        self.on_diagonal = row == column
        keys, mirrored = row * n + column, column.astype(np.int64) * n + row
        mirror = np.searchsorted(keys, mirrored)
        paired = (column >= 0) & (column < count) & (np.append(keys, -1)[mirror] == mirrored)
        implied = _apart(row[paired], column[paired], count)
        implied[row[~paired]] = False
        self.needed = np.flatnonzero(~implied)

        doubled = (rows.data - sum(bounds) / 2 * self.on_diagonal) * (4 / (bounds[1] - bounds[0]))
        self._diagonal = np.flatnonzero(implied[row] & self.on_diagonal)
        self._hops = np.flatnonzero(implied[row] & ~self.on_diagonal)
        self._mirrors, self._onsite = mirror[self._hops], doubled[self._diagonal].real
        places = (np.cumsum(implied) - 1)[row[self._hops]], self._mirrors
        shape = len(self._diagonal), rows.nnz
        self._coupling = sparse.csc_matrix((doubled[self._hops], places), shape=shape)
        self._sums = np.zeros((len(self._diagonal), len(series)))
        self._values, self._traces = np.zeros(rows.nnz, rows.dtype), np.zeros(len(series))

    def add(self, entries: np.ndarray, terms: np.ndarray) -> None:
        """Take T_k at some `entries` of the needed rows, as `terms` by entry and by k."""
        self._values[entries] = terms @ self.series
        self._traces += terms[self.on_diagonal[entries]].real.sum(axis=0)
        coupling = self._coupling[:, entries].tocsr()
        touched = np.flatnonzero(np.diff(coupling.indptr))
        self._sums[touched] += (coupling[touched] @ terms).real

    def finished(self) -> tuple[np.ndarray, np.ndarray]:
        """The series at all entries of the rows, and the rows' share of the trace of each T_k."""
        terms = np.ones(self._sums.shape[::-1])
        terms[1:2] = self._onsite / 2
        for k in range(1, len(terms) - 1):
            terms[k + 1] = self._onsite * terms[k] + self._sums[:, k] - terms[k - 1]
        self._values[self._diagonal] = self.series @ terms
        self._values[self._hops] = self._values[self._mirrors].conj()
        return self._values, self._traces + terms.sum(axis=1)


def _apart(row: np.ndarray, column: np.ndarray, count: int) -> np.ndarray:
    """Many vertices of a graph, no two of them linked. Breadth first, that is a sublattice."""
    chosen, ends = np.zeros(count, bool), offsets(np.bincount(row, minlength=count))
    if count:
        graph = sparse.csr_matrix((np.ones(len(row), bool), column, ends), shape=(count, count))
        for vertex in reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]:
            chosen[vertex] = not chosen[column[ends[vertex] : ends[vertex + 1]]].any()
    return chosen
