"""All eigenpairs of each channel, with the vectors divided among the ranks by rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parerg.linalg.eigen import eigh_scalapack, eigh_small
from parerg.linalg.patterns import diagonal, identity, norm, times
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.methods.contract import Channel, Monitor, Problem
from parerg.methods.dense.cost import uses_scalapack
from parerg.methods.dense.products import pieces
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.comm import alltoall, collective_errors, even_cuts, joined, summed
from parerg.parallel.runtime import MPI
from parerg.parallel.threads import lent_cores

PROBES = 4


@dataclass(frozen=True)
class Spectrum:
    """Ascending `energies`, this rank's rows of `vectors`, and how far they can be trusted.

    `noise` bounds each energy's rounding error. `skew` measures the entries of V* S V - 1.
    """

    energies: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray
    skew: float


def spectra(problem: Problem, monitor: Monitor) -> Iterator[Spectrum]:
    """One for each channel. Without ScaLAPACK, the ranks take a channel each."""
    shared = uses_scalapack(problem)
    step = 1 if shared else problem.comm.size
    for first in range(0, len(problem.channels), step):
        monitor.tick("diagonalising", first / len(problem.channels))
        batch = [_Pencil.of(channel, problem) for channel in problem.channels[first : first + step]]
        pairs = [_shared(batch[0], problem.tol)] if shared else _one_each(batch, problem.tol)
        for pencil, (values, vectors) in zip(batch, pairs, strict=True):
            yield pencil.spectrum(values, vectors)


def overlap_ends(S: Rows, problem: Problem) -> tuple[float, float]:
    """The lowest and the highest eigenvalue."""
    pencil = _Pencil(S, None, 0.0)
    shared = uses_scalapack(problem)
    values = (_shared(pencil, problem.tol) if shared else _one_each([pencil], problem.tol)[0])[0]
    return float(values[0]), float(values[-1])


@dataclass(frozen=True)
class _Pencil:
    """H - shift S, and S. The shift keeps a remote zero of energy from costing digits."""

    H: Rows
    S: Rows | None
    shift: float
    cutoff: float | None = None

    @classmethod
    def of(cls, channel: Channel, problem: Problem) -> _Pencil:
        H, S = channel.H, channel.S or identity(channel.H)
        shift = H.comm.allreduce(float((diagonal(H) / diagonal(S)).sum())) / H.n
        shifted = Rows(H.local - shift * S.local, H.cuts, H.comm)
        return cls(shifted, channel.S, shift, problem.overlap_cutoff)

    def spectrum(self, values: np.ndarray, V: np.ndarray) -> Spectrum:
        comm = self.H.comm
        # Rounding the entries of H and S moves e by eps (|H| + |e| |S|) |v|^2.
        lengths = summed(comm, np.einsum("ik,ik->k", V, V.conj()).real)
        sizes = norm(self.H) + (abs(values) + abs(self.shift)) * (norm(self.S) if self.S else 1)
        noise = RESOLUTION / 4 * sizes * lengths
        # Random combinations of the vectors show all of V* S V - 1, at the cost of n^2.
        mix = np.random.default_rng(0).choice([-1.0, 1.0], (len(values), PROBES))
        mixed = V @ mix
        back = summed(comm, V.T @ (times(self.S, mixed) if self.S else mixed).conj())
        return Spectrum(values + self.shift, V, noise, float(abs(back - mix).max()))


def _one_each(batch: Sequence[_Pencil], tol: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Rank k diagonalises pencil k."""
    comm, cuts = batch[0].H.comm, batch[0].H.cuts
    gathered: list[Any] = [(whole(p.H, k), p.S and whole(p.S, k)) for k, p in enumerate(batch)]
    values, vectors = np.zeros(0), np.zeros((0, cuts[-1]))
    with collective_errors(comm), lent_cores(comm, cuts[-1], len(batch)):
        if comm.rank < len(batch):
            H, S = gathered[comm.rank]
            try:
                values, vectors = _alone(H, S, batch[comm.rank].cutoff)
            except np.linalg.LinAlgError:
                if S is None:
                    raise
                ends = eigh_small(S.toarray())[0][[0, -1]]
                raise refusal(ends[0], ends[1], tol) from None
    pairs = []
    for k in range(len(batch)):
        energies, dtype = comm.bcast((values, vectors.dtype), root=k)
        sent = vectors if comm.rank == k else np.zeros((0, len(energies)), dtype)
        pairs.append((energies, alltoall(comm, sent, np.diff(cuts) * (comm.rank == k))))
    return pairs


def _alone(
    H: sparse.csr_matrix, S: sparse.csr_matrix | None, cutoff: float | None
) -> tuple[np.ndarray, np.ndarray]:
    if S is None or cutoff is None:
        return eigh_small(H.toarray(), None if S is None else S.toarray())
    d = sparse.diags(S.diagonal().real ** -0.5)
    norms, Z = eigh_small((d @ S @ d).toarray())
    Z = d @ (Z[:, norms >= cutoff] / np.sqrt(norms[norms >= cutoff]))
    values, U = eigh_small(Z.conj().T @ (H @ Z))
    return values, Z @ U


def _shared(pencil: _Pencil, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """By ScaLAPACK, in the orthonormal basis of the eigenvectors of S."""
    H, S = pencil.H, pencil.S
    if S is None:
        return eigh_scalapack(H)
    d = diagonal(S) ** -0.5
    row, column, value = S.entries()
    norms, Z = eigh_scalapack(S.with_values(value * d[row - S.start] * joined(S.comm, d)[column]))
    lost = int((norms < pencil.cutoff).sum()) if pencil.cutoff else 0
    if norms[lost] <= RESOLUTION * norms[-1]:
        raise refusal(norms[lost], norms[-1], tol)
    Z = d[:, None] * Z[:, lost:] / np.sqrt(norms[lost:])
    cuts = even_cuts(H.n - lost, H.comm.size)
    HZ = sum(H.local[:, rows] @ block for rows, block in pieces(Z, H))
    for rank in range(H.comm.size):
        share = np.ascontiguousarray(Z[:, cuts[rank] : cuts[rank + 1]].conj().T @ HZ)
        H.comm.Reduce(MPI.IN_PLACE if rank == H.comm.rank else share, share, root=rank)
        if rank == H.comm.rank:
            reduced = Rows(sparse.csr_matrix(share), cuts, H.comm)
    values, U = eigh_scalapack(reduced)
    return values, np.asarray(sum(Z[:, rows] @ block for rows, block in pieces(U, reduced)))
