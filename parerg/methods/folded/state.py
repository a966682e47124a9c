"""What a run knows after each level, and the same as a `State` for any number of ranks."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.methods.contract import Stored, once, read_part
from parerg.methods.folded.accuracy import Accuracy
from parerg.methods.folded.plan import Plan
from parerg.methods.folded.records import Records
from parerg.methods.folded.survey import Survey
from parerg.methods.folded.sweep import Space
from parerg.methods.folded.window import Window
from parerg.parallel.comm import even_cuts, offsets
from parerg.parallel.runtime import MPI

Arrays = dict[str, np.ndarray]

PLAIN = "attempt", "error", "blur", "peak", "stairs", "moments"  # a ledger's fields that are JSON


@dataclass(frozen=True)
class Stage:
    """What one level leaves for the way back: its change in rho, and the next level's basis U*.

    The change is stored like the level's H, which at level 0 is not in tiles.
    """

    delta: np.ndarray | Tiles
    basis: Tiles | None


@dataclass
class Track:
    """One channel's way down. `blocks` are the first tiles of level 0's blocks."""

    tiling: Tiling
    blocks: np.ndarray
    count: float = 0.0
    stages: list[Stage] = field(default_factory=list)
    space: Space | None = None


@dataclass
class Ledger:
    """What all channels share. `blur` is how far G may have sunk.

    From level 0 come the `moments`, and G's largest diagonal entry, `peak`.
    """

    accuracy: Accuracy
    survey: Survey
    window: Window
    attempt: int
    error: float = 0.0
    blur: float = 0.0
    peak: float = 1.0
    stairs: list[list[float]] = field(default_factory=lambda: [[], []])
    moments: list[list[float]] = field(default_factory=list)

    def add_stairs(self, energies: np.ndarray, electrons: np.ndarray) -> None:
        """Replace the part of the staircase that a finer piece covers."""
        if len(energies):
            old, new = np.array(self.stairs), np.array([energies, electrons])
            below, above = old[:, old[0] < energies[0]], old[:, old[0] > energies[-1]]
            below[1], above[1] = (
                np.minimum(below[1], electrons[0]),
                np.maximum(above[1], electrons[-1]),
            )
            self.stairs = np.hstack([below, new, above]).tolist()

    def to_meta(self) -> dict[str, Any]:
        """As JSON."""
        plain = {name: getattr(self, name) for name in PLAIN}
        rest = {"accuracy": asdict(self.accuracy), "survey": asdict(self.survey)}
        return {**plain, **rest, "windows": self.window.chain()}

    @classmethod
    def from_meta(cls, meta: dict[str, Any]) -> Ledger:
        """The inverse of `to_meta`."""
        accuracy, survey = Accuracy(**meta["accuracy"]), meta["survey"]
        survey = Survey(
            **{**survey, "bounds": tuple(survey["bounds"]), "plan": Plan(**survey["plan"])}
        )
        rest = (meta[name] for name in PLAIN)
        return cls(accuracy, survey, Window.from_chain(accuracy.step, meta["windows"]), *rest)


def pack_layout(name: str, track: Track, H: Rows) -> Arrays:
    """Level 0's tiles, blocks and wanted entries, all of which depend on the ranks."""
    return {
        f"{name}/tiles": once(track.tiling.sizes, H.comm),
        f"{name}/blocks": once(track.blocks, H.comm),
        f"{name}/wanted/counts": np.diff(H.local.indptr),
        f"{name}/wanted/columns": H.local.indices,
    }


def unpack_layout(name: str, stored: Stored, comm: MPI.Comm) -> tuple[Track, Rows]:
    """The inverse of `pack_layout`. The ranks get whole blocks."""
    blocks = stored.read(f"{name}/blocks")
    tiling = Tiling(
        stored.read(f"{name}/tiles"), blocks[even_cuts(len(blocks) - 1, comm.size)], comm
    )
    cuts, rows = tiling.starts[tiling.cuts], tiling.extent(tiling.mine)
    counts = stored.read(f"{name}/wanted/counts", rows.start, rows.stop)
    columns = read_part(f"{name}/wanted/columns", stored, int(counts.sum()), comm)
    wanted = sparse.csr_matrix(
        (np.ones(len(columns), bool), columns, offsets(counts)), (len(counts), tiling.dim)
    )
    return Track(tiling, blocks), Rows(wanted, cuts, comm)


def pack_level(name: str, track: Track) -> Arrays:
    """The last stage, and the space that it leads to."""
    stage = track.stages[-1]
    arrays = (
        {f"{name}/delta": stage.delta}
        if isinstance(stage.delta, np.ndarray)
        else pack_tiles(f"{name}/delta", stage.delta)
    )
    if stage.basis is not None and track.space is not None:
        arrays[f"{name}/sizes"] = once(stage.basis.rows.sizes, track.tiling.comm)
        for part, matrix in {"basis": stage.basis, **vars(track.space)}.items():
            arrays |= pack_tiles(f"{name}/{part}", matrix)
    return arrays


def unpack_level(
    name: str, stored: Stored, track: Track, H: Rows, projected: bool, last: bool
) -> None:
    """Add a saved level to `track`. Only the `last` one's space is needed."""
    comm, delta = H.comm, None
    if track.stages:
        assert track.stages[-1].basis is not None
        tiling = track.stages[-1].basis.rows
        delta = unpack_tiles(f"{name}/delta", stored, tiling, tiling)
    else:
        tiling = track.tiling
    basis = None
    if projected:
        sizes = stored.read(f"{name}/sizes")
        coarse = Tiling(sizes, even_cuts(len(sizes), comm.size), comm)
        basis = unpack_tiles(f"{name}/basis", stored, coarse, tiling)
        if last:
            track.space = Space(
                *(unpack_tiles(f"{name}/{part}", stored, coarse, coarse) for part in "XGA")
            )
    track.stages.append(
        Stage(delta or read_part(f"{name}/delta", stored, H.local.nnz, comm), basis)
    )


def pack_tiles(name: str, matrix: Tiles) -> Arrays:
    """A tile matrix, without its tilings."""
    return {
        f"{name}/counts": matrix.counts,
        f"{name}/columns": matrix.indices,
        f"{name}/values": matrix.data,
    }


def unpack_tiles(name: str, stored: Stored, rows: Tiling, columns: Tiling) -> Tiles:
    """The inverse of `pack_tiles`, for any division of `rows` among the ranks."""
    mine = rows.mine
    counts = stored.read(f"{name}/counts", mine.start, mine.stop)
    indices = read_part(f"{name}/columns", stored, int(counts.sum()), rows.comm)
    size = int(np.repeat(rows.sizes[mine.start : mine.stop], counts) @ columns.sizes[indices])
    return Tiles.packed(
        rows, columns, mine, counts, indices, read_part(f"{name}/values", stored, size, rows.comm)
    )


def pack_records(name: str, records: Records) -> Arrays:
    """The finished blocks of a sweep: for each kind of array, the lengths and the joined values."""
    arrays = {f"{name}/done": np.sort(np.array(records.done, np.int64))}
    for kind in records.kinds:
        arrays[f"{name}/{kind}/lengths"], arrays[f"{name}/{kind}/values"] = records.joined(kind)
    return arrays


def unpack_records(name: str, stored: Stored, records: Records, mine: range) -> None:
    """Restore the saved blocks that are now this rank's."""
    done, arrays = stored.read(f"{name}/done"), {}
    first, last = np.searchsorted(done, [mine.start, mine.stop])
    for kind in records.kinds:
        ends = offsets(stored.read(f"{name}/{kind}/lengths"))[first : last + 1]
        arrays[kind] = (
            np.diff(ends),
            stored.read(f"{name}/{kind}/values", int(ends[0]), int(ends[-1])),
        )
    records.restore(done[first:last], arrays)
