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


@dataclass(frozen=True)
class Identity:
    """A problem's options, and a fingerprint of the rest that no division into ranks changes."""

    fingerprint: str
    options: dict[str, Any]

    @classmethod
    def of(cls, problem: State, comm: MPI.Comm) -> Identity:
        """Where the input came from, `meta["provenance"]`, is no part of it."""
        meta = json.loads(json.dumps(problem.meta))
        meta.pop("provenance", None)
        options = meta.pop("options", {})
        arrays = {name: _digest(problem.arrays[name], comm) for name in sorted(problem.arrays)}
        text = json.dumps([meta, arrays], sort_keys=True)
        return cls(hashlib.sha256(text.encode()).hexdigest()[:32], options)

    def check(self, file: StoredFile) -> None:
        """Refuse a file of another problem, and say what differs."""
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
    """The size and CRC-32 of a joined array, with integers at one width."""
    dtype = np.dtype(np.int64) if piece.dtype.kind in "iu" else piece.dtype
    sizes = comm.allgather(math.prod(piece.shape) * dtype.itemsize)
    data = (piece[a:b].astype(dtype, copy=False) for a, b in blocks(piece, 0, len(piece)))
    share = checksum.share(data, sum(sizes[comm.rank + 1 :]))
    return sum(sizes), comm.allreduce(share, op=MPI.BXOR)
