"""Elimination, selected inversion and solves, against dense inverses."""

import ctypes
import signal
from functools import partial
from operator import methodcaller

import numpy as np
import pytest
from scipy import linalg, sparse

from parerg.errors import ParergError, Stopped
from parerg.linalg.patterns import identity, stored_on, union
from parerg.linalg.selinv import layout, mapping, native, pulse
from parerg.linalg.selinv.analysis import Analysis
from parerg.linalg.selinv.pivoting import pivoted
from parerg.linalg.selinv.resolvent import Resolvent, Workspace
from parerg.linalg.selinv.solver import Solver
from parerg.parallel import clock
from parerg.parallel.comm import joined
from parerg.parallel.runtime import MPI
from tests.methods.folded import matrices as m
from tests.reference import chain, dense, distribute, random_hermitian, random_overlap

pytestmark = pytest.mark.collective

Z = np.array([0.3 + 0.05j, -1 + 0.4j, 2.1 + 0.01j, 0.7 + 3j])
MATRICES = {
    "one site": lambda: chain(1),
    "chain": lambda: chain(90, 1.0),
    "band": lambda: random_hermitian(150, reach=12),
    "sheet": lambda: m.shuffled(m.lattice(14, 13, periodic=True, disorder=1.0)),
    "cube": lambda: m.lattice(7, 7, 7, periodic=True, disorder=1.0),
    "pieces": lambda: m.pieces(200),
    "full": lambda: random_hermitian(70, reach=70) / 10,
}


@pytest.fixture(autouse=True, params=[native.PORTABLE, native.AVX512], ids=["portable", "avx512"])
def kernels(request, monkeypatch):
    if request.param not in native.USABLE:
        pytest.skip("this processor has no AVX-512")
    monkeypatch.setattr(native, "fastest", lambda: request.param)


@pytest.fixture(autouse=True)
def narrow_blocks(monkeypatch):
    """Messages cost nothing and blocks are narrow, so that even these fronts span the ranks."""
    for name, value in (("BLOCK", 5), ("STAGE_SECONDS", 0), ("SECONDS_PER_BYTE", 0)):
        monkeypatch.setattr(mapping, name, value)


def resolvent_of(H, S, comm, tick=lambda: None, frugal=False):
    H = distribute(H, comm)
    S = identity(H) if S is None else distribute(S, comm)
    pattern, sides = union([H, S]), 1 + np.iscomplexobj(H.local.data)
    values = [stored_on(A, pattern).local.data for A in (H, S)]
    parts = Workspace(), pulse.Pulse(comm, tick)
    plain = Analysis(pattern, sides, frugal=frugal)
    return lambda analysis=plain: Resolvent(analysis, *values, *parts)


def check(resolvent, H, S, z, accuracy):
    n, rng, pattern = H.shape[0], np.random.default_rng(0), resolvent.analysis.pattern
    H, S = dense(H), np.eye(n) if S is None else dense(S)
    energies = linalg.eigvalsh(H, S)
    G = np.array([np.linalg.inv(H - point * S) for point in z])
    allowed = accuracy * abs(G).max()
    weights = rng.normal(size=(2, len(z))) + 1j * rng.normal(size=(2, len(z)))
    found = resolvent.select(z, weights, logarithms=True)
    row, column, _ = pattern.entries()
    for values, factors in zip(found.sums, weights, strict=True):
        total = np.tensordot(factors, G, 1)
        assert abs(values - (total + total.conj().T)[row, column] / 2).max(initial=0) < allowed
    assert abs(found.trace - (1 / (energies - z[:, None])).sum(1)).max() < n * allowed
    log_det = np.log(energies - z[:, None]).sum(1) + np.linalg.slogdet(S)[1]
    assert abs(found.log_det - log_det).max() < n * allowed
    assert (found.residual_max <= found.residual_norm).all()
    assert found.residual_norm.max() < n * allowed

    B, mine = rng.normal(size=(n, 9)), slice(*pattern.cuts[pattern.comm.rank :][:2])
    solver = Solver(resolvent, z[0])
    adjoint = G[0].conj().T
    solves = solver.solve, solver.solve_adjoint
    for solve, A in zip(solves, (G[0], adjoint), strict=True):
        for columns in (1, 9):
            X = joined(pattern.comm, solve(B[mine, :columns]))
            assert abs(X - A @ B[:, :columns]).max() < n * allowed
    return energies


# The largest front in lanes sends all fronts to the kernels for large ones, or some, or none.
QUICK = {"one site": 0, "chain": 1000, "sheet": 20, "pieces": 20, "full": 0}
CASES = [
    pytest.param(name, small, marks=[] if QUICK.get(name) == small else [pytest.mark.slow])
    for name in MATRICES
    for small in (0, 20, 1000)
]


@pytest.mark.parametrize(("name", "small"), CASES)
@pytest.mark.parametrize("kind", ["real", "complex with overlap"])
def test_against_dense_inverses(name, kind, small, comm, monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_FRONT", small)
    H, S = MATRICES[name](), None
    if kind != "real":
        H, S = m.with_flux(H), random_overlap(H.shape[0], dtype=complex)
    resolvent = resolvent_of(H, S, comm, frugal=(small == 20) == (kind == "real"))()
    energies = check(resolvent, H, S, Z[: 4 if kind == "real" else 3], 1e-11)
    for E in (Z.real + 1e-4, Z.real[:1] + 1e-4):
        assert resolvent.count(E + 1e-20j).negative.tolist() == energies.searchsorted(E).tolist()
    B, pattern = np.ones((H.shape[0], 2)), resolvent.analysis.pattern
    X = joined(comm, Solver(resolvent, E[0]).solve(B[slice(*pattern.cuts[comm.rank :][:2])]))
    assert abs(H @ X - E[0] * (X if S is None else S @ X) - B).max() < 1e-9 * abs(X).max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_a_front_that_takes_several_blocks_in_every_direction(kind, comm, monkeypatch):
    monkeypatch.setattr(mapping, "BLOCK", 40)
    H = random_hermitian(830, reach=415) / 20
    H = H if kind == "real" else m.with_flux(H)
    resolvent = resolvent_of(H, None, comm)()
    energies = check(resolvent, H, None, Z[:1], 1e-11)
    assert resolvent.count(Z.real + 0j).negative.tolist() == energies.searchsorted(Z.real).tolist()


@pytest.mark.parametrize(("name", "kind"), [("sheet", "complex"), ("pieces", "real")])
def test_small_fronts_that_are_eliminated_again(name, kind, comm, monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_FRONT", 20)
    rows = 10 + 3 * comm.size  # so that every rank has several subtrees
    H = m.pieces(20 * rows) if name == "pieces" else m.lattice(14, rows, periodic=True)
    H = H if kind == "real" else m.with_flux(H)
    kept = resolvent_of(H, None, comm)().layout
    monkeypatch.setattr(layout, "GROUP", 500)
    resolvent = resolvent_of(H, None, comm)()
    assert len(kept.groups) == 1 and comm.allreduce(len(resolvent.layout.groups)) > 1.5 * comm.size
    assert comm.allreduce(resolvent.layout.needs["small"]) < comm.allreduce(kept.needs["small"])
    check(resolvent, H, None, Z, 1e-11)


@pytest.mark.parametrize(("small", "columns"), [(0, 1), (1000, 3), (0, 30)])
def test_a_real_matrix_is_solved_in_real_arithmetic(small, columns, comm, monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_FRONT", small)
    H, B = MATRICES["cube"](), np.random.default_rng(0).normal(size=(343, columns))
    resolvent = resolvent_of(H, None, comm)()
    mine = slice(*resolvent.analysis.pattern.cuts[comm.rank :][:2])
    X = joined(comm, Solver(resolvent, -8.0).solve(B[mine]))
    assert X.dtype == float and abs(H @ X + 8 * X - B).max() < 1e-12


@pytest.mark.parametrize("gauge", [False, True])
@pytest.mark.parametrize("small", [0, pytest.param(96, marks=pytest.mark.slow)])
def test_pivoting_restores_the_digits_that_a_resonance_takes(gauge, small, comm, monkeypatch):
    """At the centre of a square lattice's band, every region has a level."""
    monkeypatch.setattr(mapping, "SMALL_FRONT", small)
    H, z = m.lattice(14, 14), np.array([1e-6j, 1e-4j, 1e-2j, 1j])
    if gauge:
        U = sparse.diags(np.exp(1j * np.arange(196.0) ** 2))
        H = sparse.csr_matrix(U @ H @ U.conj())
    make = resolvent_of(H, None, comm, frugal=not small)
    plain = make()
    assert plain.select(z, np.zeros((0, 4))).residual_max[0] > 1e-6
    assert plain.count(np.array([1e-9 + 0j])).growth[0] > 1e8
    stable = make(pivoted(plain, z[0], 100))
    check(stable, H, None, z, 1e-8)
    counted = stable.count(np.array([-1e-9, 1e-9]) + 0j)
    assert counted.negative.tolist() == [91, 105]
    assert counted.growth.max() < 1e5


@pytest.mark.parametrize("frugal", [False, True])
def test_the_crews_share_a_front_and_its_factor(frugal, comm):
    H = random_hermitian(150, reach=150) / 12
    resolvent = resolvent_of(H, None, comm, frugal=frugal)()
    check(resolvent, H, None, Z, 1e-11)
    if comm.size > 1:
        (root,) = resolvent.share.top
        assert len(resolvent.share.spreads(root, 1)[0].crew) > comm.size / 2
        assert resolvent.layout.needs["top"] < 2 * 16 * 150**2 * resolvent.analysis.wave / comm.size


def self_energies(H, count, symmetric):
    """Random complex matrices on the pattern of H and its diagonal."""
    rng, stored = np.random.default_rng(3), (dense(H) != 0) | np.eye(H.shape[0], dtype=bool)
    sigma = rng.normal(size=(count, *H.shape, 2)).view(complex)[..., 0] * stored / 20
    return sigma + sigma.transpose(0, 2, 1) if symmetric else sigma


@pytest.mark.parametrize("kind", ["symmetric", "general"])
@pytest.mark.parametrize(("small", "pivoting"), [(0, True), (20, False)])
def test_all_of_the_inverse_with_a_self_energy(kind, small, pivoting, comm, monkeypatch):
    monkeypatch.setattr(mapping, "SMALL_FRONT", small)
    H, z = m.lattice(13, 12), np.array([1e-3j, 0.3 + 0.1j, -1 + 0.4j])
    H = H if kind == "symmetric" else m.with_flux(H)
    make, sigma = (
        resolvent_of(H, None, comm, frugal=not small),
        self_energies(H, 3, kind == "symmetric"),
    )
    resolvent = make()
    pattern = resolvent.analysis.pattern
    row, column, _ = pattern.entries()
    values = sigma[:, row, column]
    assert resolvent.analysis.is_symmetric(values) == (kind == "symmetric")
    if pivoting:
        resolvent = make(pivoted(resolvent, z[0], 3, values[0]))
    G = np.linalg.inv(dense(H) + sigma - z[:, None, None] * np.eye(156))
    found = resolvent.inverse(z, values)
    assert abs(found.sums - G[:, row, column]).max() < 1e-10 * abs(G).max()
    assert abs(found.trace - np.trace(G, axis1=1, axis2=2)).max() < 1e-9 * abs(G).max()
    assert found.residual_max.max() < 1e-10
    B, mine = np.random.default_rng(0).normal(size=(156, 2)), slice(*pattern.cuts[comm.rank :][:2])
    solver = Solver(resolvent, z[1], values[1])
    assert abs(joined(comm, solver.solve(B[mine])) - G[1] @ B).max() < 1e-10
    assert abs(joined(comm, solver.solve_adjoint(B[mine])) - G[1].conj().T @ B).max() < 1e-10


def test_one_side_refuses_a_self_energy_that_is_not_symmetric(comm):
    resolvent = resolvent_of(chain(30, 1.0), None, comm)()
    row, column, _ = resolvent.analysis.pattern.entries()
    with pytest.raises(ValueError, match="two sides"):
        resolvent.inverse(Z[:1], ((row == 0) & (column == 1))[None])


def test_a_second_solver_leaves_the_first_one_right(comm):
    H, B = m.lattice(9, 8), np.ones((72, 1))
    resolvent = resolvent_of(H, None, comm)()
    mine = slice(*resolvent.analysis.pattern.cuts[comm.rank :][:2])
    solvers = [Solver(resolvent, z) for z in Z[:2]]
    for solver, z in zip(solvers, Z, strict=False):
        X = joined(comm, solver.solve(B[mine]))
        assert abs(H @ X - z * X - B).max() < 1e-12


def test_ctrl_c_that_waits_while_a_kernel_works_is_raised():
    """C calls the two functions in a row, so Python first sees the signal in the callback."""
    beat = pulse.Pulse(MPI.COMM_SELF)
    calls = [partial(ctypes.CDLL(None)["raise"], signal.SIGINT), beat.callback()]
    before, answers = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), beat.work():
            answers.extend(map(methodcaller("__call__"), calls))
    finally:
        signal.signal(signal.SIGINT, before)
    assert answers == [0, 1]


def test_a_pivot_of_exactly_zero_does_not_spoil_a_count(comm):
    H = sparse.block_diag([[[0.0]], chain(40, 1.0)], format="csr")
    counted = resolvent_of(H, None, comm)().count(np.array([1e-20j]))
    assert np.isfinite(counted.growth[0])
    assert counted.negative[0] == (linalg.eigvalsh(dense(H)) < -1e-9).sum()


def test_whitened_noise_has_the_inverse_as_its_covariance(comm):
    S = m.overlap_of(m.lattice(9, 8))
    resolvent = resolvent_of(S, None, comm)()
    mine = slice(*resolvent.analysis.pattern.cuts[comm.rank :][:2])
    V = joined(comm, Solver(resolvent, 0j).whiten(np.eye(72)[mine]))
    assert abs(V @ V.conj().T - np.linalg.inv(dense(S))).max() < 1e-12


def test_more_entries_than_metis_can_count_are_refused(comm, monkeypatch):
    monkeypatch.setattr("parerg.linalg.selinv.ordering.MOST_ENTRIES", 100)
    with pytest.raises(ParergError, match="at most 100 entries"):
        resolvent_of(m.lattice(9, 8), None, comm)


@pytest.mark.parametrize("meeting", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_stop_ends_the_sweep_on_all_ranks_and_leaves_no_message(meeting, comm, monkeypatch):
    """The ranks meet in their kernels, and whenever one has to wait for a message."""
    monkeypatch.setattr(clock, "PERIOD", 0)
    monkeypatch.setattr(mapping, "BLOCK", 48)
    ticks = []

    def tick():
        ticks.append(1)
        if len(ticks) == (meeting if comm.size > 1 else 1):
            raise Stopped("now")

    H = random_hermitian(600, reach=600) / 30
    resolvent = resolvent_of(H, None, comm, tick)()
    with pytest.raises(Stopped):
        for _ in range(meeting):
            resolvent.select(Z, np.ones((1, 4)))
    assert len(ticks) == (meeting if comm.size > 1 else 1)
    monkeypatch.setattr(clock, "PERIOD", 10)
    assert resolvent.select(Z[:1], np.ones((1, 1))).residual_max[0] < 1e-10


def test_an_array_of_the_wrong_type_does_not_reach_a_kernel():
    with pytest.raises(TypeError, match="int64"):
        native.Sweep(3, np.arange(3, dtype=np.int64))
    with pytest.raises(TypeError, match="float64"):
        native.call("residuals", np.zeros(16)[::2], 0, np.zeros(16))
