"""What the paper's methods save. The names spelled out here are the format of their checkpoints."""

from typing import Any

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.linalg.petsc.matrix import Matrix
from parerg.methods.contract import State, Stored, once, read_part
from parerg.methods.paper.telescope import Term
from parerg.parallel.comm import offsets, own_range
from parerg.parallel.runtime import COMPLEX_PETSC, MPI, PETSc

VERSION = 1
# What a level stores, each as the `Term` field of that name.
LEVEL_KEYS = (
    "centre",
    "half_width",
    "beta",
    "beta_before",
    "order",
    "traces",
    "H_s",
    "energies",
    "vectors",
    "Z",
    "mu",
    "U",
    "K",
    "A",
    "warnings",
)


def pack_level(term: Term, comm: MPI.Comm) -> State:
    """A finished level."""
    return pack({key: getattr(term, key) for key in LEVEL_KEYS}, comm)


def unpack_level(stored: Stored, comm: MPI.Comm) -> Term:
    """The inverse of `pack_level`."""
    values = unpack(stored, comm)
    return Term(**{key: values[key] for key in LEVEL_KEYS})


def pack(values: dict[str, Any], comm: MPI.Comm) -> State:
    """Each value is a `Matrix`, an array that all ranks hold, or JSON."""
    meta: dict[str, Any] = {"version": VERSION, "plain": {}, "shared": [], "matrices": {}}
    arrays = {}
    for name, value in values.items():
        if isinstance(value, Matrix):
            meta["matrices"][name] = {"shape": [int(n) for n in value.shape], "dense": value.dense}
            local = value.local
            if isinstance(local, np.ndarray):
                arrays[f"{name}/values"] = local.flatten(order="C")
            else:
                arrays[f"{name}/lengths"] = np.diff(local.indptr).astype(np.int64)
                arrays[f"{name}/columns"] = local.indices.astype(np.int64)
                arrays[f"{name}/values"] = local.data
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
        values[name] = Matrix.from_local(local, comm)
    return values


def _scalars(data: np.ndarray) -> np.ndarray:
    """As this PETSc's scalars. A complex build may have saved a real problem."""
    return (data if COMPLEX_PETSC else data.real).astype(PETSc.ScalarType)
