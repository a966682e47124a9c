"""`parerg.self_consistent`, against the fixed point that SciPy finds with LAPACK's populations."""

import doctest
import logging
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import parerg
from parerg.io.hdf5 import open_state
from parerg.io.result import write_result
from parerg.parallel.runtime import MPI
from tests.driver.test_mesh import crystal, unfolded
from tests.methods.turns import in_turn
from tests.reference import Exact, chain, dense, listed, random_hermitian, random_overlap
from tests.test_examples import example

collective = pytest.mark.collective
N = 16


def hartree(n, strength=1.0):
    K = strength / np.hypot(np.subtract.outer(np.arange(n), np.arange(n)), 1)
    return lambda q: K @ (q - 0.75)


def lapack(H, S, V, **options):
    """LAPACK's answer with the potential V, and its populations in V's shape."""
    overlap = np.eye(V.shape[-1]) if S is None else dense(S)
    pairs = zip(listed(H), np.atleast_2d(V), strict=True)
    exact = Exact([dense(A) + np.add.outer(v, v) * overlap / 2 for A, v in pairs], S, **options)
    q = [(exact.density(k) @ overlap).diagonal().real for k in range(len(exact.g))]
    return exact, np.reshape(q, V.shape)


def populations(result):
    return np.squeeze([result.gather(channel.populations) for channel in result.channels])


def check_fixed_point(H, S, potential, **options):
    result = parerg.self_consistent(H, S, potential=potential, **options)
    found = populations(result)
    assert result.converged and result.changes[-1] <= options.get("scf_tol", 1e-6)
    assert result.steps == len(result.changes) <= 20
    assert result.potential.shape == found.shape

    def residual(q):
        return lapack(H, S, potential(q.reshape(found.shape)), **options)[1].ravel() - q

    root = optimize.root(residual, found.ravel() + 1e-3, tol=1e-11)
    assert abs(root.fun).max() < 1e-9
    assert_allclose(found.ravel(), root.x, rtol=0, atol=2 * options.get("scf_tol", 1e-6) + 1e-9)
    exact, q = lapack(H, S, result.potential, **options)
    assert_allclose(found, q, rtol=0, atol=1e-7)
    assert result.free_energy == pytest.approx(exact.free_energy, abs=1e-6)
    return result


@collective
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (float, {"electrons": 12}),
        (float, {"mu": -0.5, "kT": 0.1, "scf_tol": 1e-9}),
        (complex, {"electrons": 12, "kT": 0.1, "method": "poles", "start": [0.75] * N}),
    ],
)
def test_with_an_overlap(dtype, options):
    H, S = random_hermitian(N, 0, 2, dtype), random_overlap(N, 1, dtype)
    result = check_fixed_point(H, S, hartree(N), energy_density=True, states=2, **options)
    assert result.energy_density and len(result.eigenpairs.energies) == 2


def test_weighted_channels_each_have_their_potential():
    H, field = [random_hermitian(N, seed, 2) for seed in (0, 1)], hartree(N)

    def potential(q):
        return field(q.sum(axis=0)) + 0.5 * q[::-1]

    check_fixed_point(H, None, potential, electrons=12, weights=(0.3, 0.7), kT=0.1)


def test_an_attraction_makes_a_charge_density_wave():
    """The uniform state is self-consistent too, but unstable."""
    ring = chain(N) - sparse.eye(N, k=N - 1) - sparse.eye(N, k=1 - N)
    start = 1 + 1e-3 * (-1) ** np.arange(N)
    result = check_fixed_point(ring, None, lambda q: -2 * q, electrons=N, kT=0.1, start=start)
    assert np.ptp(populations(result)) > 1


def test_no_population_is_made_negative():
    """Exchange goes as q^(1/3), and a steep wall empties half of the chain."""
    H, field = chain(N) + sparse.diags(20.0 * (np.arange(N) > N / 2)), hartree(N, 3)
    options = {"electrons": 6, "kT": 0.1}

    def potential(q):
        assert (q >= 0).all()
        return field(q) - 0.5 * q ** (1 / 3)

    result = parerg.self_consistent(H, potential=potential, **options)
    q = populations(result)
    assert q.min() < 1e-9
    assert_allclose(lapack(H, None, potential(q), **options)[1], q, atol=1e-5)


def test_a_fixed_moment():
    H = chain(N, 1.0)
    result = parerg.self_consistent(H, potential=lambda q: q[::-1], electrons=14, moment=2, kT=0.1)
    q = populations(result)
    for own, other, count in zip(q, q[::-1], (8, 6), strict=True):
        expected = lapack(H, None, other, electrons=count, spin_degeneracy=1, kT=0.1)[1]
        assert_allclose(own, expected, atol=2e-6)


@collective
def test_on_a_k_mesh():
    H, S, shape = crystal(0), crystal(1, overlap=True), (3, 2, 2)
    options = {"filling": 0.4, "kT": 0.2}
    result = parerg.self_consistent(H, S, potential=lambda q: 5 * q, kmesh=shape, **options)
    q = np.tile(populations(result), 12)
    assert_allclose(
        lapack(unfolded(H, shape), unfolded(S, shape), 5 * q, **options)[1], q, atol=3e-6
    )


def test_a_small_doped_sheet_does_not_slosh(monkeypatch):
    problem, _ = example("charged_sheet")["sheet"](15, doping=0.2, permittivity=1, kT=0.05)
    result = parerg.self_consistent(**problem)
    assert result.steps <= 12
    H, potential, q = problem.pop("H"), problem.pop("potential"), populations(result)
    assert_allclose(lapack(H, None, potential(q), **problem)[1], q, atol=2e-5)

    monkeypatch.setattr("parerg.driver.scf.screening.Screening.update", lambda *_: None)
    with pytest.warns(RuntimeWarning, match="not converged"):
        parerg.self_consistent(H, potential=potential, max_steps=result.steps + 3, **problem)


@pytest.mark.slow
@collective
def test_the_steps_of_a_doped_sheet_do_not_grow_with_its_size():
    small, large = (example("charged_sheet")["main"](["--cells", cells]) for cells in ("71", "142"))
    assert small.converged and large.converged
    assert small.steps <= 15 and large.steps <= small.steps + 2


@collective
def test_a_loop_without_a_fixed_point_says_so():
    """At kT = 0, whichever of two uncoupled sites holds the electrons is raised above the other."""
    H = np.diag([0.0, 0.3])
    with pytest.warns(RuntimeWarning, match="not converged .* by step 14.* stalled, so raise kT"):
        result = parerg.self_consistent(H, potential=lambda q: q, electrons=2, max_steps=14)
    assert not result.converged and result.steps == 14
    assert "not converged" in result.summary()["warnings"][0]


@collective
def test_progress_is_reported(comm, caplog):
    class Ticks(parerg.Monitor):
        def tick(self, task, fraction, state=None):
            heard.append((task, fraction))

    heard = []
    with caplog.at_level(logging.INFO, "parerg"):
        result = parerg.self_consistent(
            chain(N), potential=hartree(N), electrons=12, monitor=Ticks()
        )
    last = f"step {result.steps}: populations change by {result.changes[-1]:.1e}"
    assert heard[-1] == (last, 1.0)
    assert len(caplog.messages) == result.steps * (comm.rank == 0)


class StopAt(parerg.Monitor):
    def __init__(self, step, levels=0):
        self.step, self.levels, self.tasks = step, levels, []

    def tick(self, task, fraction, state=None):
        self.tasks.append(task)
        if task.startswith(f"step {self.step}:") and not self.levels:
            raise parerg.Stopped("by the test")

    def level(self, level, state):
        if self.levels and self.tasks[-1].startswith(f"step {self.step}:"):
            raise parerg.Stopped("by the test")


@collective
@pytest.mark.parametrize(
    ("method", "levels"),
    [
        pytest.param(*case, marks=in_turn(k))
        for k, case in enumerate([("poles", 1), ("dense", 0), ("dense", 1)])
    ],
)
def test_a_checkpoint_continues_on_other_ranks(method, levels, comm, folder):
    def run(**options):
        problem = {"potential": hartree(N), "electrons": 12, "kT": 0.1, "method": method}
        return parerg.self_consistent(chain(N, 1.0), **problem | options)

    if comm.rank == 0:
        with pytest.raises(parerg.Stopped):
            run(checkpoint=folder, monitor=StopAt(4, levels), comm=MPI.COMM_SELF)
    comm.barrier()
    with pytest.raises(parerg.InputError, match="another potential"):
        run(checkpoint=folder, potential=hartree(N, 1.1))
    monitor, straight = StopAt(None), run(comm=MPI.COMM_SELF)
    result = run(checkpoint=folder, monitor=monitor)
    assert result.resumed and monitor.tasks[0].startswith("step 4:")
    assert result.steps == straight.steps
    assert_allclose(result.potential, straight.potential, atol=1e-5)

    again = run(checkpoint=folder, monitor=StopAt(result.steps))
    assert (again.changes, again.band_energy) == (result.changes, result.band_energy)
    assert (again.potential == result.potential).all()
    with pytest.raises(parerg.InputError, match="another potential"):
        run(checkpoint=folder, potential=hartree(N, 1.1))


def test_a_time_limit_stops_the_loop(folder):
    def slow(q):
        time.sleep(0.02)
        return hartree(N)(q)

    problem = {"electrons": 12, "kT": 0.1, "checkpoint": folder}
    with pytest.raises(parerg.Stopped, match="time limit"):
        parerg.self_consistent(chain(N, 1.0), potential=slow, max_time=0.1, **problem)
    check_fixed_point(chain(N, 1.0), None, hartree(N), **problem)


def test_more_steps_continue_a_loop_that_ran_out(folder):
    problem = {"potential": lambda q: 2 * q[::-1], "electrons": 12, "spin_degeneracy": 1, "kT": 0.1}
    H = [chain(N, 1.0), chain(N)]
    with pytest.warns(RuntimeWarning, match="raise max_steps"):
        parerg.self_consistent(H, max_steps=3, checkpoint=folder, **problem)
    with pytest.raises(parerg.InputError, match="scf_tol is 1e-06 there"):
        parerg.self_consistent(H, scf_tol=1e-7, checkpoint=folder, **problem)
    with pytest.raises(parerg.InputError, match="repeat the"):
        parerg.resume(folder)
    monitor = StopAt(None)
    result = parerg.self_consistent(H, checkpoint=folder, monitor=monitor, **problem)
    assert result.converged and monitor.tasks[0].startswith("step 3:")

    write_result(folder / "result.h5", result)
    with open_state(folder / "result.h5", result.comm, "result") as stored:
        assert (stored.read("potential") == result.potential).all()
        assert stored.meta["summary"]["steps"] == result.steps


def on_last_rank(bad):
    last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
    return bad if last else lambda q: q


@collective
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"potential": on_last_rank(lambda q: 1 / 0)}, "potential raised ZeroDivisionError"),
        ({"potential": on_last_rank(lambda q: q[1:])}, r"shape \(15,\), but must have \(16,\)"),
        ({"potential": on_last_rank(lambda q: q * np.nan)}, "not finite.* nan for orbital 1"),
        ({"potential": on_last_rank(lambda q: None)}, "array of numbers .* not NoneType"),
        ({"potential": on_last_rank(lambda q: 1j * q)}, "must be real"),
        ({"potential": np.ones(N)}, "must be a function"),
        ({"start": np.ones((2, N))}, r"start has the shape .* pass \[H, H\]"),
        ({"start": [[1], [1, 2]]}, "start must be an array"),
        ({"scf_tol": 0}, "scf_tol must be above 0"),
        ({"max_steps": 2.5}, "max_steps must be a whole number"),
    ],
)
def test_bad_input_gets_one_error_on_all_ranks(options, message, comm):
    with pytest.raises(parerg.InputError, match=message) as caught:
        parerg.self_consistent(chain(N), electrons=12, **{"potential": lambda q: q} | options)
    assert len(set(comm.allgather(str(caught.value)))) == 1


@collective
def test_ranks_must_agree_on_the_potential(comm):
    if comm.size > 1:
        with pytest.raises(parerg.InputError, match="differs between ranks 0 and 1"):
            parerg.self_consistent(chain(N), electrons=12, potential=lambda q: q + comm.rank)
    # Some ranks hold no rows, and the potential itself communicates.
    result = parerg.self_consistent(
        np.array([[0, -1], [-1, 1]]), electrons=2, potential=lambda q: comm.allreduce(q) / comm.size
    )
    assert_allclose(result.potential, populations(result), atol=1e-6)


def test_the_docstring():
    assert doctest.testmod(sys.modules["parerg.self_consistent"]) == (0, 4)
