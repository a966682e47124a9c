"""Orders the work on a panel so that rows take several steps while they are in the cache.

The rows are cut into regions, which take their steps one after the other. A group of 16 rows can
step only after its neighbours have, so with each step it passes to the last of their regions.
"""

import numpy as np

from parerg.linalg.kernels import LANES, Record
from parerg.parallel.comm import offsets

REGION_BYTES = 400_000  # of two panels and the matrix: under half of a core's second cache
STEPS = 8


def schedule(indptr: np.ndarray, columns: np.ndarray) -> Record:
    """The kernel's `Schedule` for a local matrix whose pattern is symmetric."""
    firsts = np.arange(0, len(indptr) - 1, LANES)
    starts = indptr[firsts]
    labels = [((16 * LANES * firsts + 12 * starts) // REGION_BYTES).astype(np.int32)]
    regions = int(labels[0].max(initial=0)) + 1
    linked = np.flatnonzero(np.diff(starts, append=indptr[-1]))
    while regions > 1 and len(labels) < STEPS:
        later = labels[-1].copy()
        later[linked] = np.maximum.reduceat(later[columns // LANES], starts[linked])
        labels.append(np.maximum(later, labels[-1]))
    groups = np.argsort(labels, axis=1, kind="stable").astype(np.int32)
    ends = np.array([offsets(np.bincount(label, minlength=regions)) for label in labels])
    return Record(len(labels), regions, np.array(labels), groups, ends)
