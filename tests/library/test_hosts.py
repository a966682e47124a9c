"""Clients that follow each host's order of calls get LAPACK's answers, and are left undisturbed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import LAUNCH_ENV
from tests.library.clients import check_answers, run_client


def steps_in(log):
    return [json.loads(line) for line in log.read_text().splitlines()]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_fortran_hosts_match_lapack(fortran_client, tmp_path, ranks):
    settings = {"PARERG_METHOD": "poles", "PARERG_TOL": "1e-10", "PARERG_LOG": "log"}
    done = run_client(fortran_client, tmp_path, ranks=ranks, **settings)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    cases = {"siesta", "dftb_sparse", "dftb_real", "dftb_complex", "cp2k", "siesta_pexsi"}
    cases |= {"own_complex", "own_orthonormal"}
    assert check_answers(tmp_path) == cases | (
        {"siesta_spins", "siesta_points"} if ranks > 1 else set()
    )
    steps = steps_in(tmp_path / "log")
    assert {step["method"] for step in steps} == {"poles"}
    assert [step["new_pattern"] for step in steps[:3]] == [True, False, True]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_c_hosts_match_lapack_and_keep_their_process_as_it_was(c_client, tmp_path, ranks):
    done = run_client(c_client, tmp_path, ranks=ranks, PARERG_LOG="log", PARERG_TOL="1e-10")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    cases = {"own_some", "own_points", "own_after_faults", "elsi_columns", "elsi_coordinates"}
    assert check_answers(tmp_path) == {*cases, "abacus"}
    # ABACUS's second step has a new plan and the old pattern, and its third a new pattern.
    assert [step["new_pattern"] for step in steps_in(tmp_path / "log")[-2:]] == [False, True]


def test_the_command_solves_a_step_that_was_written_out(c_client, tmp_path):
    folder = tmp_path / "a $step"
    settings = {"PARERG_DUMP": str(folder), "PARERG_DUMP_STEP": "2", "PARERG_LOG": "log"}
    assert run_client(c_client, tmp_path, "points", **settings).returncode == 0
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = ["sh", folder / "solve.sh", "--json"]
    again = json.loads(subprocess.check_output(command, env=LAUNCH_ENV | {"PATH": path}))
    first, second = steps_in(tmp_path / "log")
    assert again["free_energy"] == pytest.approx(second["free_energy"], abs=1e-9)
    assert abs(first["free_energy"] - second["free_energy"]) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("method", "ranks"), [("dense", 2), ("poles", 1)])
def test_the_memory_is_flat_over_500_steps(c_client, tmp_path, method, ranks):
    done = run_client(c_client, tmp_path, "many_steps", ranks=ranks, PARERG_METHOD=method)
    assert done.returncode == 0, done.stderr
    megabytes = np.array(done.stdout.split(), int) * os.sysconf("SC_PAGESIZE") / 1e6
    assert len(megabytes) == 12 and megabytes[-1] - megabytes[1] < 2
