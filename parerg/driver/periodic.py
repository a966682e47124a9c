"""Takes the caller's periodic matrices to checked `PeriodicRows` that share their shifts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from parerg.driver.inputs import REPORTED, check_finite, worst
from parerg.errors import InputError
from parerg.linalg.patterns import on_diagonal, stored_on, union
from parerg.linalg.periodic import PeriodicRows, ordered_shifts
from parerg.linalg.rows import Rows
from parerg.models.limits import allowed_asymmetry
from parerg.parallel.runtime import MPI


def conforming(A: PeriodicRows, name: str, comm: MPI.Comm, like: Rows | None) -> PeriodicRows:
    """Return A with its rows divided as those of `like`, and real if all its values are.

    A must be on the ranks of `comm`, and of the size of `like`. Messages call it `name`.
    """
    if MPI.Comm.Compare(A.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(f"{name} is distributed over other ranks than those that are to solve")
    if like is not None and A.n != like.n:
        raise InputError(f"{name} has {A.n} rows, but H has {like.n}")
    values = A.local.data
    if comm.allreduce(bool(values.imag.any()), op=MPI.LOR):
        A = A.with_values(values.astype(complex, copy=False))
    else:
        A = A.with_values(np.ascontiguousarray(values.real, float))
    return A if like is None else A.relaid(A.shifts, like.cuts)


def hermitian_blocks(A: PeriodicRows, name: str, warnings: list[str]) -> PeriodicRows:
    """Return the Hermitian matrix with the blocks (A(R) + A(-R)^dagger) / 2.

    A difference between the two terms is refused if it is more than rounding can explain, and is
    added to `warnings` if it is worth knowing.
    """
    largest, B = check_finite(A, name), A.adjoint()
    both = union([A, B])
    a, b = (stored_on(M, both).local.data for M in (A, B))
    size, i, column = worst(both.with_values(a - b))
    hopping = A.comm.allreduce(float(abs(a[~on_diagonal(both)]).max(initial=0)), op=MPI.MAX)
    if size > allowed_asymmetry(hopping, largest):
        r, j = divmod(column, A.n)
        raise InputError(
            f"{name} is not Hermitian: the coupling of orbital {i + 1} to orbital {j + 1} of the "
            f"cell at {tuple(A.shifts[r].tolist())}, counting from 1, differs from that in the "
            f"other direction by {size:.3g}"
        )
    if size > allowed_asymmetry(hopping, largest, REPORTED):
        warnings.append(f"{name} differs from its adjoint by {size:.1e}; the two were averaged")
    mean = PeriodicRows(both.local, A.cuts, A.comm, A.shifts).with_values((a + b) / 2)
    return conforming(mean, name, A.comm, None)


def common_shifts(matrices: Sequence[Rows]) -> np.ndarray:
    """Return the lattice vectors R at which any of the matrices has a block, in order."""
    return ordered_shifts(np.vstack([periodic(A).shifts for A in matrices]))


def periodic(A: Rows) -> PeriodicRows:
    """Return A as a periodic matrix. A plain matrix becomes one that couples no two cells."""
    return A if isinstance(A, PeriodicRows) else PeriodicRows.at_home(A)


def coupled_axes(matrices: Sequence[Rows]) -> np.ndarray:
    """Return, for each lattice vector, whether any matrix has an entry between cells along it."""
    own = np.zeros(3, int)
    for A in map(periodic, matrices):
        own += A.shifts[np.flatnonzero(np.bincount(A.blocks()[0]))].any(axis=0)
    return matrices[0].comm.allreduce(own) > 0
