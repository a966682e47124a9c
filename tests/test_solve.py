"""`parerg.solve` as a guest in the caller's program."""

import doctest
import gc
import itertools
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import parerg
from parerg.methods import dense
from parerg.methods.folded.setup import hamiltonian
from parerg.methods.registry import METHODS
from parerg.parallel.launch import THREAD_VARIABLES
from parerg.parallel.runtime import MPI, PETSc
from tests.conftest import LAUNCH_ENV
from tests.reference import (
    PROMISING,
    Exact,
    assert_promise,
    chain,
    check_promise,
    distribute,
    random_hermitian,
    random_overlap,
)


def python(code, ranks=None):
    command = [*(["mpirun", "-n", str(ranks)] if ranks else []), sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, env=LAUNCH_ENV, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_starts_nothing_and_a_solve_loads_no_hdf5():
    """A host program's own HDF5 may clash with that of h5py."""
    code = """import parerg, sys
print({'numpy', 'mpi4py', 'petsc4py'} & set(sys.modules))
import numpy
parerg.solve(numpy.eye(2), electrons=2)
print('h5py' in sys.modules)"""
    assert python(code) == "set()\nFalse\n"


def test_public_names():
    assert all(callable(getattr(parerg, name)) for name in parerg.__all__)
    assert not hasattr(parerg, "Job")


@pytest.mark.parametrize("name", ["solve", "load", "predict", "resume", "System", "Reuse"])
def test_the_example_in_the_docstring(name):
    text = getattr(parerg, name).__doc__
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried and not failed


@pytest.mark.collective
@pytest.mark.parametrize("method", PROMISING)
def test_each_group_of_ranks_solves_its_own_problem_in_silence(method, comm, capfd):
    colour = comm.rank % 2
    group = comm.Split(colour)
    H, S = chain(300 + colour, 0.5), random_overlap(300 + colour)
    exact = Exact(H, S, filling=0.4)
    result = check_promise(H, S, exact=exact, filling=0.4, comm=group, method=method)
    assert result.ranks == group.size

    mat = distribute(H, group).to_mat()
    result = parerg.solve(mat, S, filling=0.4, method=method)
    mat.destroy()
    group.Free()
    assert_promise(result, exact)
    assert capfd.readouterr() == ("", "")


@pytest.mark.collective
@pytest.mark.parametrize("method", PROMISING)
def test_a_monitor_hears_the_levels_of_the_result(method):
    class Listener(parerg.Monitor):
        def level(self, level, state):
            heard.append(level.dim)

    heard = []
    H = random_hermitian(400, dtype=complex)
    result = parerg.solve(H, filling=0.4, method=method, monitor=Listener())
    assert heard == [level.dim for level in result.levels]
    assert heard[0] == 400


def count_calls(methods, calls):
    """Solve many times, with failures among them, and print PETSc's count of its objects."""
    PETSc.Log.begin()
    gc.disable()
    H, S = chain(300, 0.5), random_overlap(300)
    options = {"filling": 0.4, "tol": 1e-4, "states": 2, "energy_density": True}
    with parerg.Reuse() as reuse:
        for method, call in itertools.product(methods, range(calls)):
            options["method"] = method
            mat = distribute(H, MPI.COMM_WORLD).to_mat()
            parerg.solve(mat, S if call % 2 else None, reuse=reuse if call % 4 else None, **options)
            mat.destroy()
            if call % 10 == 0:
                with pytest.raises(parerg.InputError):
                    parerg.solve(H, chain(300) - 0.5 * S, **options)
    PETSc.Log.view()


@pytest.mark.parametrize(
    ("calls", "ranks"), [(2, 2), *(pytest.param(100, r, marks=pytest.mark.slow) for r in (1, 2))]
)
def test_no_petsc_object_is_left(calls, ranks):
    log = python(f"from tests.test_solve import *; count_calls(PROMISING, {calls})", ranks)
    table = log[log.index("Object Type") : log.index("Average time to get PetscTime")]
    made, freed = {}, {}
    for name, creations, destructions in re.findall(
        r"^ *(\w[A-Za-z ]*?) +(\d+) +(\d+)\b", table, re.M
    ):
        made[name] = made.get(name, 0) + int(creations)
        freed[name] = freed.get(name, 0) + int(destructions)
    assert made["Matrix"] >= calls
    # The log's own viewer is still open.
    assert {name for name in made if made[name] != freed[name]} <= {"Viewer"}
    assert made.get("Viewer", 0) - freed.get("Viewer", 0) <= 2


def test_a_loop_repeats_only_the_work_whose_input_has_changed(monkeypatch):
    def count(name):
        work = getattr(hamiltonian, name)
        monkeypatch.setattr(hamiltonian, name, lambda *args: done.append(name) or work(*args))

    steps = ["by_locality", "inverse_root", "spectrum_ends"]
    for name in steps:
        count(name)
    H, S = chain(300, 0.5), random_overlap(300)
    with parerg.Reuse() as reuse:
        for matrices, expected in (
            ((H, S), steps),
            ((1.001 * H, S), []),
            ((H, 0.7 * S), steps[1:]),
        ):
            done = []
            check_promise(*matrices, filling=0.4, method="folded", reuse=reuse)
            assert sorted(set(done)) == expected


def spoil_dense(monkeypatch, **changes):
    spoilt = replace(METHODS["dense"], run=lambda *args: replace(dense.run(*args), **changes))
    monkeypatch.setitem(METHODS, "dense", spoilt)


def test_an_answer_that_misses_the_tolerance_warns(monkeypatch):
    spoil_dense(monkeypatch, converged=False)
    with pytest.warns(RuntimeWarning, match="has not converged"):
        assert not parerg.solve(chain(9), filling=0.5, method="dense").converged


@pytest.mark.collective
def test_an_answer_that_is_no_number_is_an_error(monkeypatch):
    spoil_dense(monkeypatch, mu=np.nan)
    with pytest.raises(parerg.AccuracyError, match="not a finite number"):
        parerg.solve(chain(9), filling=0.5)


@pytest.mark.parametrize(("chosen", "expected"), [(False, 1), (True, 2)])
def test_blas_has_one_thread_unless_the_user_chose(chosen, expected, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    class Listener(parerg.Monitor):
        def level(self, level, state):
            during.update(threads())

    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
    during = set()
    with threadpool_limits(2):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads")
        parerg.solve(chain(9), filling=0.5, monitor=Listener())
        assert (during, threads()) == ({expected}, {2})
