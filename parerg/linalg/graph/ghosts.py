"""Rows of other ranks that a rank needs beside its own, and exchanges with their owners."""

from __future__ import annotations

import math

import numpy as np

from parerg.linalg.petsc.local import destroy_unused
from parerg.linalg.rows import Rows
from parerg.parallel.comm import owners
from parerg.parallel.runtime import MPI, PETSc


class Ghosts:
    """A local numbering: this rank's rows of `matrix` first, and then the foreign rows `ids`."""

    def __init__(self, matrix: Rows, ids: np.ndarray) -> None:
        self.comm, self.owned = matrix.comm, matrix.local.shape[0]
        self.size, self.ranks = self.owned + len(ids), owners(matrix.cuts, ids)
        self._rows = ids - matrix.cuts[self.ranks]
        self._forests: dict[int, PETSc.SF] = {}

    @classmethod
    def of_columns(cls, matrix: Rows) -> tuple[Ghosts, np.ndarray]:
        """The rows that the columns refer to, and each entry's column in that numbering."""
        ids, columns = matrix.foreign_columns()
        return cls(matrix, ids), columns

    def update(self, values: np.ndarray) -> None:
        """Fill the foreign rows of the C-ordered `values`: (panels, local numbering, ...).

        PetscSF sends each neighbour one message for all the panels. Collective.
        """
        row_bytes = values.itemsize * math.prod(values.shape[2:])
        if self.comm.size == 1 or not row_bytes:
            return
        forest = self._forest(len(values))
        row = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        forest.bcastBegin(row, values, values, MPI.REPLACE)
        forest.bcastEnd(row, values, values, MPI.REPLACE)
        row.Free()

    def _forest(self, panels: int) -> PETSc.SF:
        """The star forest whose leaves are the foreign rows of so many panels, laid end to end."""
        if panels not in self._forests:
            destroy_unused(self.comm)
            panel, sizes = np.arange(panels)[:, None], np.array(self.comm.allgather(self.size))
            leaves = panel * self.size + np.arange(self.owned, self.size)
            rows = panel * sizes[self.ranks] + self._rows
            roots = np.column_stack([np.tile(self.ranks, panels), rows.ravel()])
            graph = (index.ravel().astype(PETSc.IntType) for index in (leaves, roots))
            self._forests[panels] = PETSc.SF().create(self.comm)
            self._forests[panels].setGraph(panels * self.size, *graph)
        return self._forests[panels]

    def extended(self, values: np.ndarray) -> np.ndarray:
        """An array by local row, followed by its foreign rows."""
        if self.comm.size == 1:
            return values
        whole = np.empty((1, self.size, *values.shape[1:]), values.dtype)
        whole[0, : self.owned] = values
        self.update(whole)
        return whole[0]
