"""Derivatives of the free energy, by the theorem of Hellmann and Feynman with Pulay's term:

    dF = Tr(rho dH) - Tr(W dS)

W is the energy-weighted density matrix. Each rank sums over its own rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from parerg.driver.inputs import MatrixLike, check_finite, hermitian
from parerg.driver.job import as_rows, named_matrices
from parerg.driver.options import Options
from parerg.driver.periodic import common_shifts, hermitian_blocks, periodic
from parerg.errors import InputError
from parerg.linalg.patterns import row_sums
from parerg.linalg.periodic import PeriodicRows
from parerg.linalg.rows import Rows

Matrices: TypeAlias = "MatrixLike | Sequence[MatrixLike]"


def derivative_by_row(
    rho: Sequence[Rows],
    W: Sequence[Rows | None],
    dH: Matrices,
    dS: Matrices,
    options: Options,
    must_be_hermitian: bool,
) -> np.ndarray:
    """Return Re sum_j (conj(rho_ij) dH_ij - conj(W_ij) dS_ij) for each of this rank's rows i.

    `rho` and `W` have an item for each channel, and the channels are summed. Collective.
    """
    changes_of_H = _for_channels(dH, "dH", rho, options, must_be_hermitian)
    changes_of_S = _for_channels(dS, "dS", rho, options, must_be_hermitian)
    if not changes_of_H:
        raise InputError("dH is missing")
    total = np.zeros(rho[0].local.shape[0])
    for density, change in zip(rho, changes_of_H, strict=True):
        total += _row_traces(density, change, "dH")
    for weighted, change in zip(W, changes_of_S, strict=False):
        if weighted is None:
            raise InputError(
                "dS needs the energy-weighted density matrix: solve with energy_density=True"
            )
        total -= _row_traces(weighted, change, "dS")
    return total


def _for_channels(
    given: Matrices, label: str, rho: Sequence[Rows], options: Options, must_be_hermitian: bool
) -> list[Rows]:
    """Return a checked matrix for each channel, divided as `rho` is, or none if none is given."""
    matrices = []
    for matrix, name in named_matrices(given, label, rho[0].comm):
        A = as_rows(matrix, name, rho[0].comm, rho[0], options, [])
        if not must_be_hermitian:
            check_finite(A, name)
        elif isinstance(A, PeriodicRows):
            A = hermitian_blocks(A, name, [])
        else:
            A = hermitian(A, name, [])
        matrices.append(A)
    if len(matrices) not in (0, 1, len(rho)):
        raise InputError(f"{label} has {len(matrices)} matrices, but H has {len(rho)}")
    return matrices * len(rho) if len(matrices) == 1 else matrices


def _row_traces(rho: Rows, A: Rows, name: str) -> np.ndarray:
    """Return Re sum_j conj(rho_ij) A_ij for each local row. Refuse an A_ij that has no rho_ij."""
    if isinstance(rho, PeriodicRows):
        shifts = common_shifts([rho, A])
        rho, A = (periodic(M).relaid(shifts, rho.cuts) for M in (rho, A))
    values, known = _look_up(rho, A)
    if any(A.comm.allgather(bool(A.local.data[~known].any()))):
        # A `pattern` may have held one triangle, which gives the other too.
        mirrored, known_mirrored = _look_up(rho.adjoint(), A)
        values = np.where(known, values, mirrored)
        _refuse_unknown(A, ~(known | known_mirrored) & (A.local.data != 0), name)
    return row_sums(A, (values.conj() * A.local.data).real)


def _look_up(rho: Rows, A: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return rho's value at each stored entry of A, or 0, and whether rho stores that entry."""
    if not A.local.nnz:
        return np.zeros(0), np.zeros(0, bool)
    row, column, _ = A.entries()
    numbered = rho.with_values(np.arange(1, rho.local.nnz + 1)).local
    place = np.asarray(numbered[row - A.start, column]).ravel()
    return np.concatenate([[0], rho.local.data])[place], place > 0


def _refuse_unknown(A: Rows, unknown: np.ndarray, name: str) -> None:
    """Raise an `InputError` on all ranks if any entry of A is marked as `unknown`."""
    row, column, _ = A.entries()
    own = [(int(row[at]), int(column[at])) for at in np.flatnonzero(unknown)[:1]]
    firsts, count = A.comm.allreduce(own), A.comm.allreduce(int(unknown.sum()))
    if not count:
        return
    i, (block, j) = firsts[0][0], divmod(firsts[0][1], A.n)
    cell = f" to the cell at {tuple(periodic(A).shifts[block].tolist())}" if block else ""
    raise InputError(
        f"rho was not computed at {count} of the entries of {name}, such as ({i + 1}, {j + 1})"
        f"{cell}, counting from 1: solve with pattern= a matrix that stores every entry of dH "
        "and dS, such as abs(dH) + abs(dS)"
    )
