"""All eigenpairs of each channel, with the vectors divided among the ranks by rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from parerg.linalg.eigen import eigh_scalapack
from parerg.linalg.patterns import diagonal, identity, norm, times
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole_array
from parerg.methods.contract import Channel, Monitor, Problem
from parerg.methods.dense.cost import uses_scalapack
from parerg.methods.dense.lapack import eigenpairs
from parerg.methods.dense.products import pieces
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.comm import alltoall, collective_errors, even_cuts, joined, summed
from parerg.parallel.runtime import MPI
from parerg.parallel.threads import lent_cores

# Random combinations of the vectors that test them all. A defect hides from each by a half at most.
PROBES = 4


@dataclass(frozen=True)
class Spectrum:
    """A channel's ascending `energies`, this rank's rows of its `vectors`, and their accuracy.

    `noise` bounds each energy's rounding error. `skew` measures the entries of V* S V - 1, and is
    0 without an overlap, where the vectors are always orthonormal.
    """

    energies: np.ndarray
    vectors: np.ndarray
    noise: np.ndarray
    skew: float


def spectra(problem: Problem, monitor: Monitor) -> Iterator[Spectrum]:
    """Yield the spectrum of each channel. Without ScaLAPACK, the ranks take a channel each."""
    shared = uses_scalapack(problem)
    step = 1 if shared else problem.comm.size
    for first in range(0, len(problem.channels), step):
        monitor.tick("diagonalising", first / len(problem.channels))
        batch = [
            _Shifted.of(channel, problem) for channel in problem.channels[first : first + step]
        ]
        pairs = [_shared(batch[0], problem.tol)] if shared else _one_each(batch, problem.tol)
        for matrices, (values, vectors) in zip(batch, pairs, strict=True):
            yield matrices.spectrum(values, vectors)


def overlap_ends(S: Rows, problem: Problem) -> tuple[float, float]:
    """Return the lowest and the highest eigenvalue of an overlap. Collective."""
    matrix = _Shifted(S, None, 0.0)
    shared = uses_scalapack(problem)
    values = (_shared(matrix, problem.tol) if shared else _one_each([matrix], problem.tol)[0])[0]
    return float(values[0]), float(values[-1])


def probes(count: int) -> np.ndarray:
    """Return `PROBES` columns of `count` random signs, the same on all ranks."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, PROBES))


@dataclass(frozen=True)
class _Shifted:
    """A channel that is diagonalised as H - `shift` S, with the overlap's `cutoff`.

    The shift is the median on-site energy. It keeps a remote zero of energy from costing digits.
    """

    H: Rows
    S: Rows | None
    shift: float
    cutoff: float | None = None

    @classmethod
    def of(cls, channel: Channel, problem: Problem) -> _Shifted:
        H, S = channel.H, channel.S
        on_site = np.sort(joined(H.comm, diagonal(H) / diagonal(S) if S else diagonal(H)))
        return cls(H, S, float(on_site[H.n // 2]), problem.overlap_cutoff)

    def rows(self) -> Rows:
        """Return H - shift S as a distributed matrix."""
        H, S = self.H, self.S or identity(self.H)
        return Rows(H.local - self.shift * S.local, H.cuts, H.comm)

    def arrays(self, root: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return H - shift S and S as dense arrays on the `root`. Collective."""
        H, S = whole_array(self.H, root), whole_array(self.S, root) if self.S else None
        if S is None:
            H.flat[:: self.H.n + 1] -= self.shift
        else:
            H -= self.shift * S
        return H, S

    def spectrum(self, values: np.ndarray, V: np.ndarray) -> Spectrum:
        """Return the channel's spectrum, from the eigenpairs of the shifted matrix. Collective."""
        # Rounding the entries of H and S moves e by eps (|H| + |e| |S|) |v|^2.
        comm, sizes = self.H.comm, abs(values) + abs(self.shift)
        if self.S is None:
            return Spectrum(values + self.shift, V, RESOLUTION / 4 * (norm(self.H) + sizes), 0.0)
        lengths = summed(comm, np.einsum("ik,ik->k", V, V.conj()).real)
        noise = RESOLUTION / 4 * (norm(self.H) + sizes * norm(self.S)) * lengths
        # Random combinations of the vectors show all of V* S V - 1, at the cost of n^2.
        mix = probes(len(values))
        back = summed(comm, V.T @ times(self.S, V @ mix).conj())
        return Spectrum(values + self.shift, V, noise, float(abs(back - mix).max(initial=0)))


def _one_each(batch: Sequence[_Shifted], tol: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the eigenpairs of each item, of which rank k diagonalises the k-th. Collective."""
    comm, cuts = batch[0].H.comm, batch[0].H.cuts
    gathered = [matrices.arrays(root) for root, matrices in enumerate(batch)]
    values, vectors = np.zeros(0), np.zeros((0, cuts[-1]))
    with collective_errors(comm), lent_cores(comm, cuts[-1], len(batch)):
        if comm.rank < len(batch):
            H, S = gathered[comm.rank]
            norms = np.ones(len(H)) if S is None else S.diagonal().real
            values, vectors = eigenpairs(H, S, norms, batch[comm.rank].cutoff, tol)
    if comm.size == 1:
        return [(values, vectors)]
    pairs = []
    for k in range(len(batch)):
        energies, dtype = comm.bcast((values, vectors.dtype), root=k)
        sent = vectors if comm.rank == k else np.zeros((0, len(energies)), dtype)
        pairs.append((energies, alltoall(comm, sent, np.diff(cuts) * (comm.rank == k))))
    return pairs


def _shared(matrices: _Shifted, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs by ScaLAPACK, in the orthonormal basis of the eigenvectors of S."""
    H, S = matrices.rows(), matrices.S
    if S is None:
        return eigh_scalapack(H)
    d = diagonal(S) ** -0.5
    row, column, value = S.entries()
    norms, Z = eigh_scalapack(S.with_values(value * d[row - S.start] * joined(S.comm, d)[column]))
    lost = int((norms < matrices.cutoff).sum()) if matrices.cutoff else 0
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
