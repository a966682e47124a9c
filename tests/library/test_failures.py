"""A failure in a host gives one line that names its cause, and an abort or a status."""

import shlex
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from parerg import InputError, ParergError
from parerg.library import elsi, own, session
from parerg.library.builder.install import install
from parerg.library.pointer import Pointer
from parerg.library.settings import Settings
from parerg.parallel.runtime import MPI
from tests.library.clients import compile_client, run_client


def complaints(done):
    assert done.returncode != 0 and "Traceback" not in done.stderr, done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("parerg: ")]


def test_an_indefinite_overlap_ends_an_elsi_host(c_client, tmp_path):
    (line,) = complaints(run_client(c_client, tmp_path, "indefinite_elsi", ranks=2))
    assert "not positive definite" in line


def test_a_pexsi_host_that_ignores_info_gets_no_matrices(c_client, tmp_path):
    cause, end = complaints(run_client(c_client, tmp_path, "indefinite_abacus"))
    assert "not positive definite" in cause and "has gone on after that error" in end


def test_a_refused_call_is_named_once(c_client, tmp_path):
    (line,) = complaints(run_client(c_client, tmp_path, "eigenvalues", ranks=3))
    assert "elsi_get_eval is not served" in line


def test_a_host_with_another_mpi_is_refused(c_client, tmp_path):
    (tmp_path / "other.c").write_text("int PMPI_Get_library_version(void) { return 0; }")
    subprocess.run(["cc", "-shared", "other.c", "-o", "libother.so"], cwd=tmp_path, check=True)
    words = f"LD_PRELOAD={tmp_path}/libother.so", c_client, "elsi"
    (line,) = complaints(run_client("env", tmp_path, *words, ranks=2))
    assert "uses the MPI of" in line and "libother.so" in line


def test_a_moved_python_is_named(tmp_path, monkeypatch):
    python = tmp_path / 'py"th\\on'
    python.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "executable", str(python))
        install(tmp_path / "prefix")
    python.unlink()
    client = compile_client("hosts.c", tmp_path / "prefix", tmp_path)
    (line,) = complaints(run_client(client, tmp_path, "elsi", ranks=2))
    assert f"{python} has moved" in line and "parerg library" in line


def test_a_missing_package_is_named(c_client, tmp_path):
    (tmp_path / "mpi4py.py").write_text("import what_mpi4py_needs")
    (line,) = complaints(run_client(c_client, tmp_path, "elsi", PYTHONPATH=str(tmp_path)))
    assert "cannot run parerg: No module named 'what_mpi4py_needs'" in line


class Arrays(list):
    """Keeps the arrays to which it has given pointers."""

    def __call__(self, values, dtype=float):
        self.append(np.array(values, dtype))
        return Pointer(self[-1].ctypes.data, self[-1].dtype)


def test_an_unconverged_answer_is_a_status_and_no_result(monkeypatch):
    solve, at = session.solve, Arrays()
    monkeypatch.setattr(session, "solve", lambda *x, **y: replace(solve(*x, **y), converged=False))
    solver = own.Solver(MPI.COMM_SELF.py2f())
    solver.set("electrons", 1.0)
    solver.put(0, 1.0, 1, 1, *(at(x, np.intc) for x in ([0], [0, 1], [0])), at([1]), at([1]))
    with pytest.raises(ParergError, match="has not converged") as caught:
        solver.solve()
    assert solver.failed(caught.value) == 3
    with pytest.raises(InputError, match="no result"):
        solver.get("mu", at([0]))
    solver.finalize()


def dimer(*calls, solver=1, layout=2):
    """The band energy of two sites with the hopping -1, after these further calls of ELSI."""
    handle, at = elsi.Elsi(solver, 1, layout, 2, 1.0, 2), Arrays()
    handle.set_mpi(MPI.COMM_SELF.py2f())
    handle.set_csc(4, 4, 2, at([1, 2, 1, 2], np.intc), at([1, 3, 5], np.intc))
    handle.set_csc_blk(1)
    handle.set_unit_ovlp(1)
    for name, *arguments in calls:
        getattr(handle, name)(*arguments)
    handle.dm_sparse(at([0, -1, -1, 0]), Pointer(0, np.dtype(float)), at([0] * 4), at([0]))
    return at[-1][0]


@pytest.mark.parametrize(
    ("calls", "cause"),
    [
        ([("set_mu_broaden_scheme", 3)], "elsi_set_mu_broaden_scheme: the scheme 3 is not served"),
        ([("set_mu_broaden_scheme", 2), ("set_mu_mp_order", 2)], "elsi_set_mu_mp_order"),
        ([("set_spin", 2, 1)], "need elsi_set_mpi_global"),
        ([("set_spin", 1, 0)], "outside its range"),
        ([("set_csc_blk", 0)], "elsi_set_csc_blk"),
        ([("set_unit_ovlp", 0)], "NULL"),
        ([("set_mpi", MPI.COMM_NULL.py2f())], "MPI_COMM_NULL"),
        ([("get_mu", Pointer(0, np.dtype(float)))], "before the density matrix"),
    ],
)
def test_elsi_names_what_it_cannot_serve(calls, cause):
    with pytest.raises(InputError, match=cause):
        dimer(*calls)


def test_elsi_takes_the_temperature_of_the_solver_that_is_named():
    # With one electron a state, mu is 0 and the energy is -tanh(1 / 2 kT).
    calls = [("set_spin_degeneracy", 1.0), ("set_mu_broaden_scheme", 1)]
    calls += [("set_mu_broaden_width", 0.5), ("set_pexsi_temp", 0.25)]
    found = [dimer(*calls, solver=solver) for solver in (1, elsi.PEXSI, elsi.NTPOLY)]
    assert found == pytest.approx([-np.tanh(1), -np.tanh(2), -1], abs=1e-10)


@pytest.mark.parametrize(
    "setting", ["TOL=tight", "TOL=0", "METHOD=pexsi", "TEAMS=1.5", "TEAMS=0", "DUMP_STEP=0"]
)
def test_a_bad_variable_is_named(monkeypatch, setting):
    name, value = setting.split("=")
    monkeypatch.setenv(f"PARERG_{name}", value)
    with pytest.raises(InputError, match=f"^PARERG_{name}"):
        Settings.from_environment()
