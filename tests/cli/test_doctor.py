"""`parerg doctor` on a sound installation, and on each of the usual faults."""

import json
import sys
from types import SimpleNamespace

import h5py
import pytest

from parerg.cli import doctor
from parerg.parallel.launch import launcher
from tests.conftest import LAUNCH_ENV


@pytest.fixture
def examine(command):
    def run(name):
        done = command("doctor", "--json")
        finding = json.loads(done.stdout)[name]
        return done.returncode, finding["state"], f"{finding['text']} {finding['advice']}"

    return run


def test_a_sound_installation_is_described_once(cli):
    done = cli("doctor", ranks=2)
    assert done.returncode == 0 and "fault" not in done.stdout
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
