"""The accuracy promise, against LAPACK, for each kind of spectrum and each engine."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.linalg.tiles import matrix as tiles
from parerg.methods.folded import descent, levels, solver
from parerg.parallel import allocation
from tests.methods.folded import matrices as m
from tests.methods.turns import in_turn, quick_on, turns
from tests.reference import Exact, chain, check_promise

pytestmark = pytest.mark.collective

N = 720
CASES = {
    "chain, half full": lambda: (chain(N), {"electrons": N}),
    "chain, odd count": lambda: (chain(N), {"electrons": 533}),
    "disordered wire, fractional count": lambda: (chain(N, 1.0), {"electrons": 377.3}),
    "given mu": lambda: (chain(N, 0.3), {"mu": 1.3}),
    "disordered ladder": lambda: (m.lattice(300, 2, disorder=0.5), {"filling": 0.4}),
    "square, degenerate": lambda: (m.lattice(18, 18, periodic=True), {"filling": 0.5}),
    "disordered cubic": lambda: (m.lattice(7, 7, 7, disorder=1.0), {"filling": 0.3}),
    "zigzag edges": lambda: (m.zigzag_ribbon(120, 4), {"filling": 0.5}),
    "flat band in a continuum": lambda: (m.rhombi(150), {"electrons": 330}),
    "flat band, nearly empty": lambda: (m.sawtooth(200), {"electrons": 3}),
    "flat band, full": lambda: (m.sawtooth(200), {"filling": 0.5}),
    "insulator": lambda: (m.dimerised(N), {"filling": 0.5}),
    "doped insulator": lambda: (m.dimerised(N), {"electrons": N + 0.5}),
    "disconnected": lambda: (m.pieces(N), {"filling": 0.37}),
    "empty": lambda: (chain(N), {"electrons": 0}),
    "one electron": lambda: (chain(N), {"electrons": 1}),
    "full": lambda: (chain(N), {"filling": 1}),
    "shuffled": lambda: (m.shuffled(chain(N, 0.3)), {"filling": 0.45}),
    "other units": lambda: (1e-7 * chain(N, 0.3), {"filling": 0.45}),
    "other zero": lambda: (chain(N, 0.3) + 1e3 * sparse.identity(N), {"filling": 0.45}),
    "one level": lambda: (3 * sparse.identity(300, format="csr"), {"filling": 0.3}),
    "all zeros": lambda: (sparse.csr_matrix((300, 300)), {"filling": 0.3}),
    "overlap": lambda: (chain(N, 0.3), {"S": m.overlap_of(chain(N)), "filling": 0.45}),
    "complex": lambda: (m.with_flux(m.lattice(150, 2)), {"filling": 0.45}),
    "cool": lambda: (chain(N, 0.3), {"filling": 0.45, "kT": 1e-4}),
    "warm": lambda: (chain(N, 0.3), {"filling": 0.45, "kT": 3e-3}),
    "hot": lambda: (m.lattice(16, 16), {"filling": 0.45, "kT": 0.5}),
    "warm insulator": lambda: (m.dimerised(N), {"filling": 0.5, "kT": 5e-3}),
    "two channels": lambda: ([chain(400, 0.3), 1.2 * chain(400)], {"filling": 0.45}),
}
TOLERANCES = 1e-4, 1e-8, 1e-12
ENGINES = "tiles", "probes"


@cache
def posed(name):
    H, options = CASES[name]()
    return H, options, Exact(H, **options)


def combinations():
    """In `make test` each case meets each engine once, and the tolerances and ranks take turns."""
    for number, name in enumerate(CASES):
        for t, tol in enumerate(TOLERANCES):
            for e, engine in enumerate(ENGINES):
                marks = in_turn(number // 3 + e, quick=(number + e) % 3 == t)
                yield pytest.param(name, tol, engine, marks=marks)


@pytest.mark.parametrize(("name", "tol", "engine"), list(combinations()))
def test_promise(name, tol, engine, route, comm):
    H, options, exact = posed(name)
    result = check_promise(H, exact=exact, tol=tol, comm=comm, **route(engine), **options)
    total = sum(level.contribution for level in result.levels)
    assert abs(total - result.band_energy) <= result.error_estimate + 1e-9 * abs(total)


@pytest.mark.parametrize("n", [1, 2, 5, 128, 129])
@pytest.mark.parametrize("filling", turns([0, 0.3, 0.5, 1]))
def test_tiny_matrices_and_fewer_rows_than_ranks(n, filling, comm):
    check_promise(chain(n, 0.5), filling=filling, method="folded", tol=1e-12, comm=comm)


@pytest.mark.parametrize(
    ("n", "filling"),
    [
        pytest.param(n, filling, marks=in_turn(number, quick=(n, filling) == (16384, 0.3125)))
        for n in (16384, 65536, 262144)
        for number, filling in enumerate((0.25, 0.5, 0.3125))
    ],
)
def test_long_chains_against_the_closed_form(n, filling, comm):
    filled = round(n * filling)
    angle = np.pi / (n + 1)
    energies = 2 - 2 * np.cos(angle * np.arange(1, n + 1))
    result = parerg.solve(chain(n), electrons=2 * filled, method="folded", comm=comm)

    assert abs(result.band_energy - 2 * energies[:filled].sum()) <= result.error_estimate
    assert result.error_estimate <= 1e-8 * 2 * n * 2
    assert result.homo == pytest.approx(energies[filled - 1], abs=2e-4)
    assert result.lumo == pytest.approx(energies[filled], abs=2e-4)
    dims = np.array([level.dim for level in result.levels])
    assert len(dims) >= 3
    assert (dims[1:] < dims[:-1] / 2).all()

    def cosines(distance):
        """The sum of cos(k angle distance) over the filled states."""
        half = angle * np.where(distance, distance, 1) / 2
        return np.where(
            distance, np.sin((2 * filled + 1) * half) / (2 * np.sin(half)) - 0.5, filled
        )

    row, column, found = result.density.entries()
    expected = 2 * (cosines(row - column) - cosines(row + column + 2)) / (n + 1)
    assert abs(found - expected).max() <= 0.2 * 2 * 1e-4


@quick_on(1)
def test_a_flat_band_is_finished_without_gathering_it(route, comm):
    route("tiles")
    result = check_promise(m.sawtooth(400), electrons=100, method="folded", comm=comm)
    assert result.levels[-1].dim >= 400
    assert result.homo == result.lumo == pytest.approx(-2)


@quick_on(2)
def test_samples_beyond_the_rank_of_a_flat_band_are_left_out(route, comm):
    route("probes")
    check_promise(3 * sparse.identity(300), filling=0.3, method="folded", comm=comm)


@quick_on(3)
def test_a_nearly_flat_band_is_resolved(route, comm):
    route("tiles")
    noise = sparse.diags(np.random.default_rng(0).uniform(-1e-5, 1e-5, 400))
    check_promise(m.sawtooth(200) + noise, electrons=100, method="folded", tol=1e-10, comm=comm)


@quick_on(1)
def test_a_misplaced_window_is_reported_and_not_believed(route, monkeypatch, comm):
    route("tiles")
    monkeypatch.setattr(levels, "TRIALS", 1)
    monkeypatch.setattr(solver, "ATTEMPTS", 1)
    exact = Exact(m.dimerised(N, 2.0), electrons=N + 0.5)
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = parerg.solve(m.dimerised(N, 2.0), electrons=N + 0.5, method="folded", comm=comm)
    assert not result.converged
    assert 1e-3 < abs(result.band_energy - exact.band_energy) <= result.error_estimate


@quick_on(2)
def test_a_run_whose_estimate_is_too_large_is_repeated_more_finely(route, monkeypatch, comm):
    route("tiles", last=N)
    shells, occupy = [], descent.occupy

    def once_too_rough(*arguments):
        shells.append(arguments[6])
        return occupy(*arguments[:6], 0.05 if len(shells) == 1 else shells[-1], *arguments[7:])

    monkeypatch.setattr(descent, "occupy", once_too_rough)
    check_promise(chain(N, 0.3), filling=0.45, method="folded", comm=comm)
    assert len(shells) == 2
    assert shells[1] < shells[0] / 10


@quick_on(3)
def test_the_ways_in_which_a_large_run_saves_memory(route, monkeypatch, comm):
    route("tiles", last=100)
    monkeypatch.setattr(allocation, "LARGE_ARRAY", 0)
    monkeypatch.setattr(allocation, "LARGE_PROCESS", 0)
    monkeypatch.setattr(tiles, "PIECE_BYTES", 100)
    result = check_promise(chain(N, 0.1), filling=0.45, method="folded", comm=comm)
    assert len(result.levels) > 2
