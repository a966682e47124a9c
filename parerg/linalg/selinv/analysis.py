"""All that one team needs of the pattern alone: each rank's fronts, their entries and messages."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from parerg.linalg.rows import Rows
from parerg.linalg.selinv import native
from parerg.linalg.selinv.cost import Work, predict
from parerg.linalg.selinv.layout import Layout
from parerg.linalg.selinv.mapping import Mapping
from parerg.linalg.selinv.ordering import Ordering
from parerg.linalg.selinv.schedule import Schedule
from parerg.linalg.selinv.share import Share
from parerg.linalg.selinv.tree import Tree
from parerg.parallel.comm import Lookup
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI


class Analysis:
    """The plan of elimination for a symmetric pattern with a full diagonal. Collective.

    `sides` is 1 for real matrices and 2 for complex ones. Teams with copies of one pattern can
    share its `ordering`. A `frugal` plan saves memory by taking one energy at a time. Each rank
    builds its own part of the plan.
    """

    def __init__(
        self, pattern: Rows, sides: int, ordering: Ordering | None = None, frugal: bool = False
    ) -> None:
        self.pattern, self.sides, self.comm, self.frugal = pattern, sides, pattern.comm, frugal
        self.ordering = ordering or Ordering.of(pattern)
        with phase("Symbolic"):
            prediction = predict(self.ordering, self.comm.size, sides, frugal)
            self.work: Work = prediction.work()
            self._build(prediction.mapping)

    def _build(self, mapping: Mapping) -> None:
        graph, rotations = self.ordering.graph, self.ordering.rotations
        paired = None if rotations is None else rotations[:, 1:].any(axis=1)
        self.share, self.wave = Share(mapping, self.comm.rank, paired), mapping.wave
        self.layout = Layout(self.share, self.sides)
        self.tree = tree = Tree.of(graph, self.share, self.layout.fronts)
        if rotations is not None:
            self.layout.fronts.rotations = rotations[tree.labels]
        entry_cuts = graph.indptr[self.pattern.cuts]
        self.sources = Lookup(self.comm, entry_cuts, tree.source)
        self._strict = np.flatnonzero(tree.source != tree.image)
        self._images = Lookup(self.comm, entry_cuts, tree.image[self._strict])
        self._schedules: dict[int, Schedule] = {}

    def unspanned(self) -> Analysis:
        """Return the plan in which the first rank of each group takes its fronts. Collective."""
        if self.comm.size == 1:
            return self
        other = copy.copy(self)
        other._build(replace(self.share.mapping, wave=1, spanning=False))
        return other

    def schedule(self, wave: int) -> Schedule:
        """Return this rank's tasks in the top, for one energy at a time or for the plan's wave."""
        if wave not in self._schedules:
            self._schedules[wave] = Schedule(self.share, self.tree, self.sides, wave)
        return self._schedules[wave]

    def needs(self, solves: bool) -> int:
        """Return the bytes that this rank's sweeps work in, with or without solves."""
        return sum((self.layout.needs_to_solve if solves else self.layout.needs).values())

    def serves(self, pattern: Rows, sides: int) -> bool:
        """Return whether it is the analysis of that pattern too, on the same ranks. Collective."""
        ours, theirs = self.pattern.local, pattern.local
        same = (
            sides == self.sides
            and pattern.comm == self.comm
            and np.array_equal(pattern.cuts, self.pattern.cuts)
            and np.array_equal(ours.indptr, theirs.indptr)
            and np.array_equal(ours.indices, theirs.indices)
        )
        return pattern.comm.allreduce(bool(same), op=MPI.LAND)

    def at_entries(self, values: np.ndarray) -> np.ndarray:
        """Return A_ij and A_ji, along a new axis 1, at the entries (i, j) of this rank's fronts.

        `values` has those of A on the pattern along its axis 0. Collective.
        """
        both = np.stack([self.sources(values)] * 2, axis=1)
        both[self._strict, 1] = self._images(values)
        return both

    def on_pattern(self, sides: np.ndarray) -> np.ndarray:
        """Return the values on the pattern from those at the fronts' entries. Collective.

        It reverses `at_entries`. Axis 1 of a symmetric matrix may have length 1.
        """
        values = np.zeros((self.pattern.local.nnz, *sides.shape[2:]), sides.dtype)
        self._add(values, sides[:, 0], sides[self._strict, -1])
        return values

    def is_symmetric(self, values: np.ndarray) -> bool:
        """Return whether the matrices whose values lie along the last axis equal their transposes.

        Collective.
        """
        both = self.at_entries(values.T)
        return self.comm.allreduce(np.array_equal(both[:, 0], both[:, 1]), op=MPI.LAND)

    def hermitian(self, lower: np.ndarray) -> np.ndarray:
        """Return a Hermitian matrix on the pattern, from all ranks' terms at their fronts' entries.

        Collective.
        """
        values = np.zeros(self.pattern.local.nnz, lower.dtype)
        self._add(values, lower, lower[self._strict].conj())
        return values

    def _add(self, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        parts = values.itemsize // 8 * int(np.prod(values.shape[1:]))
        for lookup, terms in ((self.sources, lower), (self._images, upper)):
            places, arrived = lookup.delivered(terms)
            native.call(
                "scatter", len(places), parts, places, np.ascontiguousarray(arrived), values
            )
