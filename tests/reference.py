"""Test matrices, dense LAPACK's answers, and the accuracy promise as one check."""

import math

import numpy as np
import pytest
from scipy import linalg, optimize, sparse
from scipy.special import entr, expit, logsumexp

import parerg
from parerg.linalg.rows import Rows
from parerg.parallel.comm import even_cuts
from parerg.parallel.launch import launcher

PROMISING = ("dense", "folded", "poles")  # the methods that keep the accuracy promise
# For a collective test that `make test` has time for on one rank only.
slow_in_parallel = pytest.mark.slow if launcher().size > 1 else lambda test: test


def chain(n, disorder=0.0, seed=0):
    """An open chain with on-site energy 2 and hopping -1."""
    onsite = 2 + disorder * (np.random.default_rng(seed).random(n) - 0.5)
    return sparse.csr_matrix(sparse.diags(onsite) - sparse.eye(n, k=1) - sparse.eye(n, k=-1))


def random_hermitian(n, seed=0, reach=3, dtype=float):
    """A band matrix of normal random entries."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if dtype is complex else 0)
    A = np.triu(np.tril(A, reach), -reach)
    return sparse.csr_matrix((A + A.conj().T) / 2)


def random_overlap(n, seed=1, dtype=float):
    """A positive definite band matrix with a condition number of a few."""
    A = random_hermitian(n, seed, 2, dtype)
    return sparse.csr_matrix(sparse.identity(n) + 0.8 * A / abs(A).sum(axis=1).max())


def distribute(matrix, comm):
    """A matrix that every rank holds, as `Rows`."""
    start, stop = even_cuts(matrix.shape[0], comm.size)[comm.rank : comm.rank + 2]
    return Rows.from_local(sparse.csr_matrix(matrix)[start:stop], comm)


def dense(matrix):
    """A NumPy array from a matrix that every rank holds, or from `Rows`."""
    if isinstance(matrix, Rows):
        return np.vstack(matrix.comm.allgather(matrix.local.toarray()))
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def listed(matrices):
    return list(matrices) if isinstance(matrices, list | tuple) else [matrices]


class Exact:
    """LAPACK's answer to `parerg.solve` with the same arguments. It shares no code with it.

    `energies`, `vectors`, `occupations`, `S` and `g` have one item for each channel.
    """

    def __init__(
        self,
        H,
        S=None,
        *,
        electrons=None,
        filling=None,
        mu=None,
        spin_degeneracy=2,
        weights=None,
        kT=0,
        **_,
    ):
        H = [dense(A) for A in listed(H)]
        self.n = n = len(H[0])
        self.S = [np.eye(n) if A is None else dense(A) for A in listed(S)]
        self.S *= len(H) // len(self.S)
        self.g = spin_degeneracy * (np.ones(len(H)) if weights is None else np.array(weights))
        pairs = [
            np.linalg.eigh((A + A.conj().T) / 2) if S is None else linalg.eigh(A, B)
            for A, B in zip(H, self.S, strict=True)
        ]
        self.energies, self.vectors = np.array([e for e, _ in pairs]), [V for _, V in pairs]
        self.half_width = np.ptp(self.energies) / 2
        self.rounding = 1e-14 * abs(self.energies).max()
        self.capacity = self.g.sum() * n

        e, w = self.energies.ravel(), np.repeat(self.g, n)
        count = electrons if filling is None else filling * self.capacity
        f = self._cold(e, w, count, mu)
        self._cold_occupations = f
        self.homo = e[f > 0].max() if f.any() else None
        self.lumo = e[f < 1].min() if (f < 1).any() else None
        edges = [edge for edge in (self.homo, self.lumo) if edge is not None]
        self.mu = np.mean(edges) if mu is None else mu
        if kT and (mu is not None or len(edges) == 2):
            x, shift = (self.mu - e) / kT, 0.0
            if mu is None:
                ends = (-x.max() - 50, -x.min() + 50)
                shift = optimize.brentq(
                    lambda t: w @ (expit(x + t) - f), *ends, xtol=1e-15, maxiter=500
                )
            self.mu, f = self.mu + kT * shift, expit(x + shift)
        self.occupations = f.reshape(-1, n)
        self.electrons, self.band_energy = math.fsum(w * f), math.fsum(w * f * e)
        self.entropy = w @ (entr(f) + entr(1 - f)) if kT else 0.0
        self.free_energy = self.band_energy - kT * self.entropy

    def _cold(self, e, w, count, mu):
        order = np.argsort(e)
        if mu is None:
            enough = np.cumsum(w[order]) >= count - 1e-13 * self.capacity
            mu = e[order][enough.argmax()]
        shell = abs(e - mu) <= 1e-13 * self.half_width + self.rounding
        f = np.where(shell, 0.5, e < mu)
        if count is not None:
            share = (count - w[~shell] @ f[~shell]) / w[shell].sum()
            f[shell] = round(share) if abs(share - round(share)) < 1e-9 else share
        return f

    def balanced_mu(self, kT):
        """The mu at which as many electrons as holes are excited, however few they are."""
        e, f = self.energies.ravel(), self._cold_occupations
        w = np.repeat(self.g, self.n)

        def excess(mu):
            gained = logsumexp(-np.logaddexp(0, (e - mu)[f < 1] / kT), b=(w * (1 - f))[f < 1])
            return gained - logsumexp(-np.logaddexp(0, (mu - e)[f > 0] / kT), b=(w * f)[f > 0])

        return optimize.brentq(
            excess, e.min() - 50 * kT, e.max() + 50 * kT, xtol=1e-300, maxiter=2000
        )

    def matrix(self, factors, k=0):
        """g times the sum of factors[i] v_i v_i* in channel k."""
        return self.g[k] * (self.vectors[k] * factors) @ self.vectors[k].conj().T

    def density(self, k=0):
        return self.matrix(self.occupations[k], k)

    def energy_density(self, k=0):
        return self.matrix(self.occupations[k] * self.energies[k], k)


def check_promise(H, S=None, *, exact=None, **options):
    """Solve with the arguments of `parerg.solve`, and hold the result to the accuracy promise.

    Returns the result. `exact` saves diagonalising the same problem again.
    """
    result = parerg.solve(H, S, **options)
    assert_promise(result, exact or Exact(H, S, **options))
    return result


def assert_promise(result, exact):
    """The band energy, its error estimate, the Fermi level and rho are as docs/results.md says."""
    tol, kT, mu = (result.options[name] for name in ("tol", "kT", "mu"))
    assert result.converged
    assert result.n == exact.n

    # The promise cannot hold below the rounding of the energies, nor can LAPACK.
    allowed = exact.capacity * (tol * exact.half_width + exact.rounding)
    moved = (mu or 0) * (result.electrons - exact.electrons)
    error = abs(result.band_energy - exact.band_energy - moved)
    assert error <= allowed, f"band energy off by {error:.2e}, allowed {allowed:.2e}"
    lapack = 0.1 * exact.rounding * max(exact.electrons, 1)
    assert error <= result.error_estimate + lapack, (
        f"band energy off by {error:.2e}, estimated {result.error_estimate:.2e}"
    )
    if kT:
        error = abs(result.free_energy - exact.free_energy - moved)
        assert error <= 2 * allowed, f"free energy off by {error:.2e}, allowed {2 * allowed:.2e}"
    if mu is None:
        error = abs(result.electrons - exact.electrons)
        assert error <= tol * exact.capacity, f"electrons off by {error:.2e}"

    near = math.sqrt(tol) * exact.half_width + exact.rounding
    _assert_fermi_level(result, exact, near)
    for k in range(len(exact.g)):
        _assert_density(result, exact, k, near)


def _assert_fermi_level(result, exact, near):
    tol, kT, mu = (result.options[name] for name in ("tol", "kT", "mu"))
    low = -np.inf if exact.homo is None else exact.homo
    high = np.inf if exact.lumo is None else exact.lumo
    if mu is not None:
        assert result.mu == mu
    elif kT:
        # Deep in a gap the count does not fix mu; there any mu that gives the count will do.
        count = exact.g @ expit((result.mu - exact.energies) / kT).sum(axis=1)
        counted = abs(count - exact.electrons) <= tol * exact.capacity
        assert counted or abs(result.mu - exact.mu) <= near, f"mu {result.mu}, not {exact.mu}"
    else:
        slack = near if high - low <= 2 * near or np.isinf(high - low) else 0
        assert low - slack <= result.mu <= high + slack, f"mu {result.mu} not in {low}, {high}"
    for name, found, true in (("homo", result.homo, low), ("lumo", result.lumo, high)):
        # A level that is nearer to a given mu than `near` may count as either.
        either = mu is not None and found is not None and abs(found - mu) <= near
        assert found is None or either or abs(found - true) <= near, f"{name} {found}, not {true}"


def _assert_density(result, exact, k, near):
    """In a basis that is not orthonormal, errors grow with the lengths of the dual vectors."""
    found = result.gather(result.channels[k].density).tocoo()
    at, e, f = (found.row, found.col), exact.energies[k], exact.occupations[k]
    V = exact.vectors[k]
    lengths = np.linalg.norm(V, axis=1)
    bound = 0.2 * math.sqrt(result.options["tol"]) * lengths[found.row] * lengths[found.col]
    # Levels near mu may share their electrons, but a level that is degenerate has equal shares.
    free = abs(e - result.mu) < near
    everywhere = exact.energies[abs(exact.energies - result.mu) < near]
    one_level = len(everywhere) and np.ptp(everywhere) <= 1e-13 * exact.half_width + exact.rounding
    if not result.options["kT"] and not (one_level and result.options["mu"] is None):
        bound += ((abs(V[:, free]) * np.maximum(f, 1 - f)[free]) @ abs(V[:, free]).T)[at]
    excess = abs(found.data - exact.density(k)[at]) / (exact.g[k] * bound)
    assert excess.max(initial=0) <= 1, f"rho is off by {excess.max():.2f} times the promise"


def assert_band_edges(result, exact):
    """What `auto` and `poles` promise beyond that: homo and lumo, and mu in a gap at kT > 0."""
    tol, kT, mu = (result.options[name] for name in ("tol", "kT", "mu"))
    near = math.sqrt(tol) * exact.half_width + exact.rounding
    if mu is None or abs(exact.energies - mu).min() > near:
        assert (result.homo is None, result.lumo is None) == (
            exact.homo is None,
            exact.lumo is None,
        )
    if kT and mu is None and exact.homo is not None and exact.lumo is not None:
        true = exact.balanced_mu(kT)
        assert abs(result.mu - true) <= near, f"mu {result.mu}, not {true}"
