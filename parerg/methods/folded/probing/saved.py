"""What probing saves of its progress. The names spelled out here are the format."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parerg.linalg.blocks import Tiling
from parerg.methods.contract import Stored, once, read_part
from parerg.methods.folded.probing.panels import Round, Sums
from parerg.methods.folded.probing.rounds import Probing, Progress
from parerg.parallel.comm import offsets, ranges


def arrays(probings: Sequence[Probing]) -> dict[str, np.ndarray]:
    """Return each channel's finished rounds, and the finished colours of its next. Collective."""
    found: dict[str, np.ndarray] = {}
    for index, probing in enumerate(probings):
        name, comm, progress = f"{index}/probes", probing.H.comm, probing.saved_progress()
        running = progress.running
        numbers = [progress.finished, progress.radius, progress.weight, running is not None]
        found[f"{name}/rounds"] = once(np.array(numbers, float), comm)
        for part, sums in ("mean", progress.mean), ("running", running.sums if running else None):
            if sums is not None:
                found[f"{name}/{part}/entries"] = sums.entries
                found[f"{name}/{part}/traces"] = once(sums.traces, comm)
        if running is not None:
            found[f"{name}/colours"] = running.colours
            found[f"{name}/done"] = once(running.done.astype(np.int8), comm)
    return found


def restore(
    stored: Stored, index: int, probing: Probing, tiling: Tiling, blocks: np.ndarray
) -> None:
    """Give a channel's probing the saved progress. `tiling` and `blocks` are the saved ones."""
    name, H = f"{index}/probes", probing.H
    if stored.meta["ledger"]["survey"]["plan"]["engine"] == "whole":
        probing.progress = Progress(running=_from_sweep(stored, index, probing, tiling, blocks))
        return

    def sums(part: str) -> Sums:
        entries = read_part(f"{name}/{part}/entries", stored, H.local.nnz, H.comm)
        return Sums(entries, stored.read(f"{name}/{part}/traces"))

    finished, radius, weight, running = stored.read(f"{name}/rounds")
    probing.progress = Progress(int(finished), int(radius), float(weight))
    if finished:
        probing.progress.mean = sums("mean")
    if running:
        colours = stored.read(f"{name}/colours", H.start, H.start + H.local.shape[0])
        probing.progress.running = Round(colours, stored.read(f"{name}/done") > 0, sums("running"))


def _from_sweep(
    stored: Stored, index: int, probing: Probing, tiling: Tiling, blocks: np.ndarray
) -> Round:
    """Return the exact rows that the engine `whole` of earlier releases saved, as finished probes.

    Those are the adjoints of the columns that one probe for each row gives.
    """
    name, H, starts = f"{index}/sweep", probing.H, tiling.starts[blocks]
    finished, sums = stored.read(f"{name}/done"), Sums.zeros(H, probing.series)
    done = np.zeros(H.n, bool)
    done[ranges(starts[finished], starts[finished + 1])] = True
    own = slice(H.start, H.start + H.local.shape[0])
    first, last = np.searchsorted(starts[finished], [own.start, own.stop])
    ends = offsets(stored.read(f"{name}/delta/lengths"))[[first, last]]
    rows = np.zeros(H.local.nnz, H.local.dtype)
    known = np.repeat(done[own], np.diff(H.local.indptr))
    rows[known] = stored.read(f"{name}/delta/values", *map(int, ends))
    sums.entries[:, 0] = H.with_values(rows).adjoint().local.data
    sums.traces += stored.read(f"{name}/moments/values").reshape(-1, probing.order + 1).sum(axis=0)
    return Round(np.arange(own.start, own.stop, dtype=np.int32), done, sums)
