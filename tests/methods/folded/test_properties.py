"""Seeded random problems against LAPACK, and the changes that must not affect an answer."""

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.parallel.runtime import MPI
from tests.methods.folded import matrices as m
from tests.methods.turns import seeds, turns
from tests.reference import Exact, chain, check_promise, dense, random_hermitian, random_overlap

pytestmark = pytest.mark.collective

ALL = 1000
# Beside the first few: tails of localised states across blocks, and a level with a sliver in it.
QUICK = *range(20), 127, 188, 297, 475, 781, 849


def random_matrix(rng):
    n, seed = int(rng.choice([140, 260, 420])), int(rng.integers(1 << 30))
    band = random_hermitian(n, seed, int(rng.integers(1, 4)))
    sites = rng.choice(n, 6, replace=False)

    def bonds(rows, columns, size):
        half = sparse.coo_matrix((size * rng.normal(size=len(rows)), (rows, columns)), (n, n))
        return half + half.T

    kinds = {
        "band": lambda: band,
        "wire": lambda: chain(n, rng.choice([0, 0.5, 6]), seed),
        "clusters": lambda: (
            sparse.diags(rng.choice(rng.normal(size=4), n)) + 10 ** rng.uniform(-9, -1) * band
        ),
        "outliers": lambda: chain(n, 0.2, seed) + bonds(sites, sites, 10 ** rng.uniform(1, 3)),
        "hub": lambda: chain(n, 0.2, seed) + bonds(np.full(n, sites[0]), np.arange(n), 0.1),
        "long hops": lambda: (
            chain(n) + bonds(*rng.integers(n, size=(2, n // 10)), 10 ** rng.uniform(-7, 0))
        ),
        "gap": lambda: m.dimerised(n, 10 ** rng.uniform(-3, 0.5)),
        "flat band": lambda: (m.rhombi(n // 3), m.sawtooth(n // 2))[seed % 2],
        "sheet": lambda: m.lattice(n // 12, 12, periodic=seed % 2, disorder=rng.choice([0, 1])),
        "pieces": lambda: m.pieces(n // 8 * 8),
    }
    return sparse.csr_matrix(kinds[rng.choice(list(kinds))]())


def random_problem(seed):
    rng = np.random.default_rng(seed)
    H = random_matrix(rng)
    n, energies = H.shape[0], np.linalg.eigvalsh(H.toarray())
    options = {"tol": float(rng.choice([1e-4, 1e-6, 1e-8, 1e-10, 1e-12]))}
    edge = int(np.diff(energies).argmax()) + 1
    options |= [
        {"filling": rng.random()},
        {"electrons": int(rng.integers(2 * n + 1))},
        {"electrons": 2 * edge + rng.choice([-1, 0, 0.01, 2])},
        {"electrons": rng.choice([0, 0.5, 2, 2 * n - 1, 2 * n])},
        {"mu": rng.choice(energies) + np.ptp(energies) * rng.choice([1e-3, -0.03, 2])},
    ][rng.integers(5)]
    if rng.random() < 0.3:
        options["kT"] = np.ptp(energies) * 10 ** rng.uniform(-6, 0)
    if rng.random() < 0.15 and n < 300:
        H = m.with_flux(H, seed)
    if rng.random() < 0.15:
        options["S"] = random_overlap(n, seed)
    if rng.random() < 0.5:
        H = m.shuffled(H, seed)
    return H, options, rng.choice(["tiles", "tiles", "probes"]), rng.choice([40, 200])


@pytest.mark.parametrize("seed", seeds(QUICK, ALL))
def test_random_problem(seed, route, comm):
    H, options, engine, last = comm.bcast(random_problem(seed))
    route(engine, last)
    check_promise(H, method="folded", comm=comm, **options)


@pytest.mark.parametrize("change", turns(["permutation", "one rank", "gauge", "shift", "scale"]))
def test_invariance(change, route, comm):
    route("tiles")
    n, tol = 600, 1e-10
    H, rng = chain(n, 0.8), np.random.default_rng(1)
    U, factor, shift, ranks = sparse.identity(n, format="csr"), 1.0, 0.0, comm
    if change == "permutation":
        U = U[rng.permutation(n)]
    elif change == "gauge":
        U = sparse.diags(np.exp(2j * np.pi * rng.random(n)))
    elif change == "shift":
        shift = -321.0
    elif change == "scale":
        factor = 4e11
    else:
        ranks = MPI.COMM_SELF
    other = factor * (U @ H @ U.conj().T) + shift * sparse.identity(n)
    first = parerg.solve(H, electrons=511, tol=tol, method="folded", comm=comm)
    second = parerg.solve(other, electrons=511, tol=tol, method="folded", comm=ranks)

    energy = (second.band_energy - 511 * shift) / factor
    assert abs(energy - first.band_energy) <= first.error_estimate + second.error_estimate / factor
    half_width = Exact(H, electrons=511).half_width
    assert abs((second.mu - shift) / factor - first.mu) <= 2 * np.sqrt(tol) * half_width
    rho = U.conj().T @ dense(second.density) @ U
    assert abs(rho - dense(first.density)).max() <= 2 * 0.2 * 2 * np.sqrt(tol)
