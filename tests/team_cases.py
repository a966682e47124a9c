"""The accuracy promise with many teams, against LAPACK. tests/test_teams.py runs it under mpirun.

mpirun -n 7 python -m pytest tests/team_cases.py
"""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import parerg
from parerg.greens import pencil
from parerg.greens.shared import SharedPencils
from parerg.linalg.selinv import mapping
from parerg.methods.poles import spectrum
from parerg.parallel import clock
from parerg.parallel.runtime import MPI
from tests.driver.test_mesh import check_blocks, crystal, unfolded
from tests.reference import Exact, assert_band_edges, check_promise
from tests.team_faults import NARROW_BLOCKS

RANKS = MPI.COMM_WORLD.size
TOL = 1e-8  # the default
# None is parerg's own choice. The others give teams of equal and of unequal sizes.
TEAMS = [None, *sorted({1, 2, 3, RANKS // 2 + 1, RANKS})]


def lattice(*sides, disorder=0.0, flux=0.0, seed=0):
    """Open, with hopping -1 and `flux` quanta through each square of the first two directions."""
    sites, rng = np.arange(np.prod(sides)).reshape(sides), np.random.default_rng(seed)
    H = sparse.diags(disorder * (rng.random(sites.size) - 0.5))
    for axis in range(len(sides)):
        here, there = (np.delete(sites, end, axis).ravel() for end in (-1, 0))
        hops = np.ones(len(here))
        if flux and axis == 1:
            hops = np.exp(2j * np.pi * flux * np.unravel_index(here, sides)[0])
        bonds = sparse.coo_matrix((hops, (here, there)), H.shape)
        H = H - bonds - bonds.conj().T
    return sparse.csr_matrix(H)


def overlap(*sides, flux=0.0):
    """Of orbitals with unequal norms."""
    norms = sparse.diags(np.random.default_rng(1).uniform(0.7, 1.4, np.prod(sides)))
    S = sparse.identity(np.prod(sides)) - 0.08 * lattice(*sides, flux=flux)
    return sparse.csr_matrix(norms @ S @ norms)


def spins(count, *sides):
    return [lattice(*sides, disorder=1, seed=seed) for seed in range(count)]


CUBE, SHEET = (7, 6, 6), (16, 15)
MORE = {"states": 4, "energy_density": True}
CASES = {
    "metal": lambda: (lattice(*CUBE, disorder=1), None, {"filling": 0.37, **MORE}),
    "warm": lambda: (lattice(*SHEET, disorder=1), None, {"filling": 0.37, "kT": 0.02, **MORE}),
    "given mu": lambda: (lattice(*CUBE, disorder=1), None, {"mu": -0.4}),
    "overlap": lambda: (lattice(*CUBE, disorder=1), overlap(*CUBE), {"filling": 0.4, **MORE}),
    "complex": lambda: (lattice(*CUBE, flux=0.13), None, {"filling": 0.3, "states": 3}),
    "complex warm overlap": lambda: (
        lattice(*SHEET, disorder=1, flux=0.13),
        overlap(*SHEET, flux=0.13),
        {"filling": 0.6, "kT": 0.05, "energy_density": True},
    ),
    "two spins": lambda: (
        spins(2, *SHEET),
        overlap(*SHEET),
        {"electrons": 201, "spin_degeneracy": 1, **MORE},
    ),
    "five channels": lambda: (
        spins(5, 11, 10),
        None,
        {"filling": 0.4, "weights": [0.1, 0.3, 0.2, 0.25, 0.15], "kT": 0.01},
    ),
    # mu is on the diagonal of a clean lattice, so the plain order meets pivots that are nearly 0.
    "pivots": lambda: (lattice(16, 16), None, {"mu": 0.0, "tol": 1e-12}),
    "complex pivots": lambda: (lattice(15, 15, flux=0.2), None, {"mu": 0.0, "tol": 1e-12}),
    "degenerate": lambda: (lattice(6, 6, 6), None, {"filling": 0.4}),
    "fewer rows than ranks": lambda: (lattice(3, disorder=1), None, {"electrons": 2, "states": 2}),
}


@cache
def posed(name):
    H, S, options = CASES[name]()
    return H, S, options, Exact(H, S, **options)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Fronts span the ranks, no spectrum is cheap to diagonalise, and the teams meet often."""
    for name, value in NARROW_BLOCKS.items():
        monkeypatch.setattr(mapping, name, value)
    monkeypatch.setattr(spectrum, "CHEAP", 0)
    monkeypatch.setattr(clock, "PERIOD", 0.05)


@pytest.fixture
def seen(monkeypatch):
    """What the solves did on this rank: their teams, and whether they chose pivots."""
    found, share, pivoted = {"teams": set(), "pivots": False}, SharedPencils.each, pencil.pivoted

    def sharing(self, *arguments):
        found["teams"].add(self.teams.count)
        return share(self, *arguments)

    def pivoting(*arguments):
        found["pivots"] = True
        return pivoted(*arguments)

    monkeypatch.setattr(SharedPencils, "each", sharing)
    monkeypatch.setattr(pencil, "pivoted", pivoting)
    return found


def assert_states(result, exact, count):
    """Each channel has its eigenpairs nearest mu."""
    near = np.sqrt(TOL) * exact.half_width
    for channel, e, V, S in zip(
        result.channels, exact.energies, exact.vectors, exact.S, strict=True
    ):
        found, vectors = channel.eigenpairs.energies, result.gather(channel.eigenpairs.vectors)
        nearest = np.sort(abs(e - result.mu))[:count]
        assert_allclose(np.sort(abs(found - result.mu)), nearest, atol=near, rtol=0)
        inside = abs(e[:, None] - found) <= near
        weights = abs(V.conj().T @ S @ vectors) ** 2
        assert_allclose((weights * inside).sum(axis=0), 1, atol=1e-6)


def assert_energy_density(result, exact):
    for k, channel in enumerate(result.channels):
        W = result.gather(channel.energy_density).tocoo()
        entry = 0.2 * exact.g[k] * np.sqrt(TOL) / np.linalg.eigvalsh(exact.S[k])[0]
        allowed = entry * abs(exact.energies).max()
        assert_allclose(W.data, exact.energy_density(k)[W.row, W.col], atol=allowed, rtol=0)


@pytest.mark.parametrize("teams", TEAMS)
@pytest.mark.parametrize("name", CASES, ids=lambda name: name.replace(" ", "_"))
def test_promise(name, teams, seen, comm):
    H, S, options, exact = posed(name)
    result = check_promise(H, S, exact=exact, method="poles", teams=teams, **options)
    assert_band_edges(result, exact)
    if "states" in options:
        assert_states(result, exact, options["states"])
    if "energy_density" in options:
        assert_energy_density(result, exact)
    assert teams is None or seen["teams"] == {teams}
    assert "pivots" not in name or comm.allreduce(seen["pivots"], MPI.LOR)


@pytest.mark.parametrize("teams", TEAMS)
@pytest.mark.parametrize(("dtype", "kT"), [(float, 0.0), (complex, 0.1)], ids=["cold", "warm"])
def test_kmesh(dtype, kT, teams):
    """Two spins with an overlap, against the supercell that the mesh unfolds."""
    H, S = [crystal(seed, 8, dtype) for seed in (0, 1)], crystal(2, 8, dtype, overlap=True)
    shape, cells, options = (3, 2, 1), 6, {"filling": 0.4, "kT": kT, "spin_degeneracy": 1}
    exact = Exact([unfolded(own, shape) for own in H], unfolded(S, shape), **options)
    result = parerg.solve(H, S, kmesh=shape, method="poles", tol=TOL, teams=teams, **options)
    error = abs(cells * result.band_energy - exact.band_energy)
    assert error <= TOL * exact.capacity * exact.half_width
    assert result.mu == pytest.approx(exact.mu, abs=np.sqrt(TOL) * exact.half_width)
    check_blocks(result, result.density, exact.density(0) + exact.density(1), shape, 2e-5)


@pytest.mark.parametrize("teams", TEAMS)
def test_a_loop_keeps_its_teams_and_stays_right(teams):
    with parerg.Reuse() as reuse:
        for H in spins(3, *SHEET):
            check_promise(H, filling=0.37, method="poles", teams=teams, reuse=reuse)


def test_these_fronts_span_the_ranks(monkeypatch, comm):
    members, arranged = [], mapping.Loads.arranged

    def watched(*arguments):
        found = arranged(*arguments)
        members.append(found[2])
        return found

    monkeypatch.setattr(mapping.Loads, "arranged", watched)
    parerg.solve(lattice(*CUBE), filling=0.37, method="poles", teams=1)
    assert comm.allreduce(max(members, default=0), MPI.MAX) > 1
