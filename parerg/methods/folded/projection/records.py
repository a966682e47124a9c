"""What the finished blocks of a sweep leave behind: for each kind of array, their pieces joined."""

import numpy as np

from parerg.parallel.allocation import room
from parerg.parallel.comm import offsets


class Records:
    """The pieces of the blocks `done`, in that order, of which there will be `total`."""

    def __init__(self, kinds: dict[str, np.dtype | type], total: int) -> None:
        self.total, self.done = total, list[int]()
        self._values = {kind: np.empty(0, dtype) for kind, dtype in kinds.items()}
        self._ends = {kind: [0] for kind in kinds}

    @property
    def kinds(self) -> list[str]:
        """The names of the arrays."""
        return list(self._values)

    def add(self, block: int, pieces: dict[str, np.ndarray]) -> None:
        """Append a block's flat arrays."""
        self.done.append(block)
        for kind, piece in pieces.items():
            values, ends = self._values[kind], self._ends[kind]
            start, stop = ends[-1], ends[-1] + len(piece)
            if stop > len(values):
                self._values[kind] = room(2 * stop * self.total // len(self.done), values.dtype)
                self._values[kind][:start] = values[:start]
            self._values[kind][start:stop] = piece
            ends.append(stop)

    def joined(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """The pieces' lengths and values, in the order of their blocks."""
        ends, order = np.array(self._ends[kind]), np.argsort(self.done).astype(int)
        values = self._values[kind][: ends[-1]]
        if (np.diff(order) < 0).any():
            values = np.concatenate([values[ends[k] : ends[k + 1]] for k in order])
        return np.diff(ends)[order], values

    def take(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        """As `joined`, and forget them."""
        found = self.joined(kind)
        del self._values[kind]
        return found

    def restore(self, done: np.ndarray, arrays: dict[str, tuple[np.ndarray, np.ndarray]]) -> None:
        """Begin with the blocks `done`, whose arrays are as `joined` gives them."""
        self.done = done.tolist()
        for kind, (lengths, values) in arrays.items():
            self._ends[kind] = offsets(lengths).tolist()
            self._values[kind] = values.astype(self._values[kind].dtype, copy=False)
