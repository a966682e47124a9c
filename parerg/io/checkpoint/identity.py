"""Tells whether a checkpoint belongs to a problem."""

from __future__ import annotations

import hashlib
import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io import checksum
from parerg.io.stored import StoredFile, blocks
from parerg.methods.contract import State
from parerg.parallel.runtime import MPI


def kind_of(meta: dict[str, Any]) -> str:
    """Return the kind of calculation, such as "solve", of a problem's or a file's `meta`.

    The first releases stored no kind. They had three, which differ in their options.
    """
    options = meta.get("options", {})
    earlier = "bands" if "bands" in options else "ldos" if "energies" in options else "solve"
    return str(meta.get("kind", earlier))


@dataclass(frozen=True)
class Identity:
    """A problem's kind and options, and a fingerprint of its matrices.

    The fingerprint does not depend on how the rows are divided among the ranks.
    """

    fingerprint: str
    options: dict[str, Any]
    kind: str

    @classmethod
    def of(cls, problem: State, comm: MPI.Comm) -> Identity:
        """Return the identity of `problem`. Collective.

        Where the input came from and where its atoms are changes no matrix, and is left out.
        """
        meta = json.loads(json.dumps(problem.meta))
        kind, options = kind_of(meta), meta.pop("options", {})
        for key in ("kind", "provenance", "geometry"):
            meta.pop(key, None)
        names = [name for name in sorted(problem.arrays) if not name.startswith("geometry/")]
        arrays = {name: _digest(problem.arrays[name], comm) for name in names}
        text = json.dumps([meta, arrays], sort_keys=True)
        return cls(hashlib.sha256(text.encode()).hexdigest()[:32], options, kind)

    def check(self, file: StoredFile) -> None:
        """Refuse a file of another problem, and say what differs."""
        if kind_of(file.meta) != self.kind:
            raise InputError(
                f"{file.path} belongs to another problem (it is a checkpoint of "
                f"{kind_of(file.meta)}, not of {self.kind}): use another checkpoint folder"
            )
        saved = file.meta["options"]
        changes = [
            f"{name} is {json.dumps(saved.get(name))} there and "
            f"{json.dumps(self.options.get(name))} here"
            for name in sorted(saved.keys() | self.options.keys())
            if saved.get(name) != self.options.get(name)
        ]
        if file.meta["fingerprint"] != self.fingerprint:
            changes.insert(0, "the matrices differ")
        if changes:
            raise InputError(
                f"{file.path} belongs to another problem ({'; '.join(changes)}): "
                "use another checkpoint folder"
            )


def _digest(piece: np.ndarray, comm: MPI.Comm) -> tuple[int, int]:
    """Return the size and the CRC-32 of an array whose pieces are joined. Collective.

    Integers are widened to 64 bits, so that the width of the indices makes no difference.
    """
    dtype = np.dtype(np.int64) if piece.dtype.kind in "iu" else piece.dtype
    sizes = comm.allgather(math.prod(piece.shape) * dtype.itemsize)
    data = (piece[a:b].astype(dtype, copy=False) for a, b in blocks(piece, 0, len(piece)))
    share = checksum.share(data, sum(sizes[comm.rank + 1 :]))
    return sum(sizes), comm.allreduce(share, op=MPI.BXOR)
