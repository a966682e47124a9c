"""Named values as a `State`, and the work in hand inside a level."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.aij import Matrix
from parerg.methods.contract import Monitor, State, Stored, once, read_part
from parerg.parallel.comm import offsets, own_range
from parerg.parallel.runtime import COMPLEX_PETSC, MPI, PETSc

T = TypeVar("T")

VERSION = 1


def pack(values: dict[str, Any], comm: MPI.Comm) -> State:
    """Each value is a `Matrix`, an array that all ranks hold, or JSON."""
    meta: dict[str, Any] = {"version": VERSION, "plain": {}, "shared": [], "matrices": {}}
    arrays = {}
    for name, value in values.items():
        if isinstance(value, Matrix):
            meta["matrices"][name] = {"shape": [int(n) for n in value.shape], "dense": value.dense}
            if isinstance(value.local, np.ndarray):
                arrays[f"{name}/values"] = value.local.ravel(order="C")
            else:
                arrays[f"{name}/lengths"] = np.diff(value.local.indptr).astype(np.int64)
                arrays[f"{name}/columns"] = value.local.indices.astype(np.int64)
                arrays[f"{name}/values"] = value.local.data
        elif isinstance(value, np.ndarray):
            meta["shared"].append(name)
            arrays[name] = once(value, comm).copy()
        else:
            meta["plain"][name] = value
    return State(meta, arrays)


def unpack(stored: Stored, comm: MPI.Comm) -> dict[str, Any]:
    """What `pack` saved, on any number of ranks."""
    if stored.meta.get("version") != VERSION:
        raise InputError("the checkpoint holds levels in a format that this parerg cannot read")
    values = dict(stored.meta["plain"])
    values.update({name: np.array(stored.read(name)) for name in stored.meta["shared"]})
    for name, layout in stored.meta["matrices"].items():
        height, width = layout["shape"]
        start, stop = own_range(height, comm)
        if layout["dense"]:
            data = _scalars(stored.read(f"{name}/values", start * width, stop * width))
            local = np.asfortranarray(data.reshape(stop - start, width))
        else:
            indptr = offsets(stored.read(f"{name}/lengths", start, stop))
            data = _scalars(read_part(f"{name}/values", stored, indptr[-1], comm))
            parts = data, np.array(read_part(f"{name}/columns", stored, indptr[-1], comm)), indptr
            local = sparse.csr_matrix(parts, shape=(stop - start, width))
        values[name] = Matrix(local, (height, width), comm)
    return values


def _scalars(data: np.ndarray) -> np.ndarray:
    """As this PETSc's scalars. A complex build may have saved a real problem."""
    return (data if COMPLEX_PETSC else data.real).astype(PETSc.ScalarType)


class Progress:
    """What has been computed since the last finished level. Every tick offers to save it."""

    def __init__(self, monitor: Monitor, comm: MPI.Comm) -> None:
        self.monitor, self.comm, self.title = monitor, comm, f"level {len(monitor.saved)}"
        self.last = "start", 0.0
        self.kept = {} if monitor.partial is None else unpack(monitor.partial, comm)

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """The value of `compute`, unless the run that this one continues had got that far."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def tick(self, task: str, fraction: float = 0.0) -> None:
        """Tell the monitor how far `task` has come."""
        self.last = task, fraction
        self.pulse()

    def pulse(self) -> None:
        """Repeat the last tick, from inside a step."""
        task, fraction = self.last
        self.monitor.tick(f"{self.title}: {task}", fraction, lambda: pack(self.kept, self.comm))
