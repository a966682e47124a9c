"""What comes before level 0 and is saved: each channel's row order, and its S^(-1/2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parerg.linalg.partition import Renumbering
from parerg.linalg.rows import Rows
from parerg.linalg.tiles.matrix import Tiles, Tiling
from parerg.methods.contract import State, Stored, once
from parerg.methods.folded.orthonormal import Root
from parerg.methods.folded.state import pack_tiles, unpack_tiles
from parerg.numerics.inverse_sqrt import Iterate
from parerg.parallel.comm import even_cuts, offsets

USUAL_STEPS = 8


@dataclass(frozen=True)
class Groundwork:
    """`root` is in the new order, and None if there is no overlap or no step was taken."""

    numbering: Renumbering
    root: Root | Iterate[Tiles] | None = None

    @property
    def fraction(self) -> float:
        """A guess at how far it is."""
        if isinstance(self.root, Iterate):
            return self.root.steps / max(USUAL_STEPS, self.root.steps + 2)
        return 1.0


def pack(channels: Sequence[Groundwork]) -> State:
    """The groundwork of the first channels. A root's numbers go to the `meta`."""
    roots, arrays = [], {}
    for index, work in enumerate(channels):
        arrays[f"{index}/numbering"] = work.numbering.target
        fields = vars(work.root) if work.root else {}
        roots.append({name: x for name, x in fields.items() if not isinstance(x, Tiles)})
        for name, matrix in fields.items():
            if isinstance(matrix, Tiles):
                arrays[f"{index}/root/sizes"] = once(matrix.rows.sizes, matrix.comm)
                arrays |= pack_tiles(f"{index}/root/{name}", matrix)
    return State({"roots": roots}, arrays)


def unpack(stored: Stored, given: Sequence[Rows], cuts: Sequence[np.ndarray]) -> list[Groundwork]:
    """The inverse of `pack`. Each channel's rows are divided like `given`, and then at `cuts`."""
    channels = []
    # Version 1 saved no roots.
    for index, numbers in enumerate(stored.meta.get("roots", [{}] * len(given))):
        H = given[index]
        target = stored.read(f"{index}/numbering", H.start, H.start + H.local.shape[0])
        numbering = Renumbering(target, H.cuts, cuts[index], H.comm)
        root = _root(f"{index}/root", stored, numbers, numbering) if numbers else None
        channels.append(Groundwork(numbering, root))
    return channels


def _root(
    name: str, stored: Stored, numbers: dict[str, Any], numbering: Renumbering
) -> Root | Iterate[Tiles]:
    """The saved tiles end where the writers' rows did, so they are cut anew."""
    comm, sizes = numbering.comm, stored.read(f"{name}/sizes")
    old = Tiling(sizes, even_cuts(len(sizes), comm.size), comm)
    mine = np.arange(*numbering.cuts[comm.rank : comm.rank + 2])
    new = Tiling.regular(len(mine), int(sizes.max()), comm)

    def matrix(part: str) -> Tiles:
        saved = unpack_tiles(f"{name}/{part}", stored, old, old).to_csr(0.0)
        lengths, columns, values = Rows(saved, old.starts[old.cuts], comm).fetch(mine)
        rows = sparse.csr_matrix((values, columns, offsets(lengths)), (len(mine), new.dim))
        return Tiles.from_csr(new, new, new.mine, rows)

    if "steps" in numbers:
        return Iterate(matrix("A"), matrix("B"), **numbers)
    return Root(matrix("Z"), **numbers)
