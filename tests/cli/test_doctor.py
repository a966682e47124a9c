"""`parerg doctor` on a sound installation, and on each of the usual faults."""

import ctypes
import json
import os
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import h5py
import pytest

from parerg.cli import doctor
from parerg.errors import ParergError
from parerg.linalg import kernels
from parerg.parallel.launch import launcher, srun_mpi_type
from parerg.parallel.runtime import MPI
from tests.conftest import LAUNCH_ENV, ROOT


@pytest.fixture
def examine(command, monkeypatch):
    monkeypatch.setattr(doctor, "dgemm_rate", lambda: 40.0)

    def run(name):
        done = command("doctor", "--json")
        finding = json.loads(done.stdout)[name]
        return done.returncode, finding["state"], f"{finding['text']} {finding['advice']}"

    return run


def test_a_sound_installation_is_described_once(cli):
    done = cli("doctor", ranks=2)
    assert done.returncode == 0 and "\nfault" not in f"\n{done.stdout}"
    assert done.stdout.count(", 2 ranks") == done.stdout.count("-bit indices") == 1


def test_no_petsc(examine, monkeypatch):
    monkeypatch.setitem(sys.modules, "parerg.parallel.runtime", None)
    status, state, text = examine("petsc")
    assert (status, state) == (1, "fault") and "PETSC_DIR" in text


def test_running_under_a_foreign_launcher(cli):
    done = cli("doctor", env={**LAUNCH_ENV, "PMI_RANK": "0", "PMI_SIZE": "4"})
    assert (
        done.returncode == 1 and "started 4 processes, but MPI sees each one alone" in done.stdout
    )


@pytest.mark.parametrize(
    ("library", "banner", "state"),
    [
        ("Open MPI v4.1.4", "HYDRA build details:", "warning"),
        ("Open MPI v4.1.4", "mpirun (Open MPI) 4.1.4", "ok"),
        ("MPICH Version: 4.0.2", "mpirun (Open MPI) 4.1.4", "warning"),
        ("MPICH Version: 4.0.2", "HYDRA build details:", "ok"),
    ],
)
def test_the_mpirun_on_the_path(examine, tmp_path, monkeypatch, library, banner, state):
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{banner}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(doctor, "_mpi_library", lambda: library)
    assert examine("launcher")[:2] == (0, state)


def test_a_broken_mpirun_is_not_called_foreign(examine, tmp_path, monkeypatch):
    (tmp_path / "mpirun").symlink_to("/bin/false")
    monkeypatch.setenv("PATH", str(tmp_path))
    _, state, text = examine("launcher")
    assert state == "warning" and "It fails" in text


def test_serial_h5py(examine, monkeypatch):
    monkeypatch.setattr(h5py, "get_config", lambda: SimpleNamespace(mpi=False))
    status, state, text = examine("hdf5")
    assert (status, state) == (0, "warning") and "take turns" in text


def test_a_slow_blas(examine, monkeypatch):
    monkeypatch.setattr(doctor, "dgemm_rate", lambda: 2.0)
    status, state, text = examine("blas")
    assert (status, state) == (0, "warning") and "OpenBLAS" in text


@pytest.mark.parametrize(
    ("variables", "place"),
    [
        ("SLURM_PROCID=0 SLURM_NTASKS=8", (0, 1)),  # a batch script's own shell
        ("SLURM_PROCID=3 SLURM_STEP_NUM_TASKS=8", (3, 8)),
        ("SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=8 SLURM_PTY_PORT=1", (0, 1)),
        ("SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2 PMI_RANK=5 PMI_SIZE=8", (5, 8)),
        ("PMI_RANK=5 PMI_SIZE=8 PARERG_IGNORE_LAUNCHER=1", (0, 1)),
    ],
)
def test_launchers_are_read_from_the_environment(monkeypatch, variables, place):
    monkeypatch.setattr("os.environ", dict(word.split("=") for word in variables.split()))
    found = launcher()
    monkeypatch.undo()
    assert found[1:] == place


@pytest.mark.parametrize(("terminal", "place"), [(True, (0, 1)), (False, (0, 8))])
def test_an_srun_inside_an_interactive_shell_is_a_launcher(terminal, place, monkeypatch):
    """Both inherit SLURM_PTY_PORT. Only the shell's task reads from a terminal."""
    ours, theirs = os.openpty() if terminal else os.pipe()[::-1]
    with subprocess.Popen(["sleep", "60"], stdin=theirs) as task:
        variables = {"PROCID": 0, "STEP_NUM_TASKS": 8, "PTY_PORT": 1, "TASK_PID": task.pid}
        monkeypatch.setattr("os.environ", {f"SLURM_{k}": str(v) for k, v in variables.items()})
        found = launcher()
        monkeypatch.undo()
        task.kill()
    os.close(ours)
    os.close(theirs)
    assert found[1:] == place


@pytest.mark.parametrize(
    ("library", "kind"),
    [
        ("Open MPI v4.1.4, package: Debian OpenMPI", "pmix"),
        ("MPICH Version: 4.3.1\nMPICH configure: --with-device=ch4", "pmi2"),
        ("MPICH Version: 4.2.0\nMPICH configure: --with-pmix=/usr", "pmix"),
        ("MPICH Version: 4.2.0\nMPICH configure: --with-pmix=no", "pmi2"),
        ("Intel(R) MPI Library 2021.9 for Linux* OS", "pmi2"),
        ("MPI VERSION    : CRAY MPICH version 8.1.25.17 (ANL base 3.4a2)", "cray_shasta"),
    ],
)
def test_the_type_for_srun(library, kind):
    assert srun_mpi_type(library) == kind


def test_the_type_for_srun_is_printed_alone(cli):
    assert cli("doctor", "--srun-mpi").stdout == srun_mpi_type(MPI.Get_library_version()) + "\n"


def test_mpi_is_not_asked_for_thread_multiple():
    code = (
        "from parerg.parallel.runtime import MPI; exit(MPI.Query_thread() == MPI.THREAD_MULTIPLE)"
    )
    assert subprocess.run([sys.executable, "-c", code], env=LAUNCH_ENV).returncode == 0


def test_a_blas_with_64_bit_integers_is_not_called(monkeypatch):
    new = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    signature = b"void (char *, char *, int64_t *, int64_t *, int64_t *, double *)"
    capsule = new(("PyCapsule_New", ctypes.pythonapi))(1, signature, None)
    monkeypatch.setitem(kernels.cython_blas.__pyx_capi__, "dgemm", capsule)
    with pytest.raises(ParergError, match="64-bit integers"):
        kernels.blas_address("dgemm")


@pytest.mark.parametrize(
    ("name", "version", "outcome"),
    [
        ("pymetis", "2025.2", (1, "fault")),
        ("pymetis", "2025.2.1", (0, "ok")),
        ("scipy", "1.9.3", (1, "fault")),
        ("sisl", "0.15.2", (0, "warning")),
    ],
)
def test_a_version_below_its_floor(name, version, outcome, examine, monkeypatch):
    found = doctor._version
    monkeypatch.setattr(
        doctor, "_version", lambda asked: version if asked == name else found(asked)
    )
    status, state, text = examine("versions")
    assert (status, state) == outcome and (state == "ok" or f"{name} {version} is older" in text)


def test_the_floors_are_those_that_pip_is_told():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [
        x
        for name, group in project["optional-dependencies"].items()
        if name != "dev"
        for x in group
    ]
    told = [dict(line.split(">=") for line in lines) for lines in (project["dependencies"], extras)]
    assert told[0] | {"petsc4py": "3.18", "slepc4py": "3.18"} == doctor.FLOORS
    assert told[1] == doctor.OPTIONAL_FLOORS
