"""The collective tests of this folder on more ranks, where groups have several crews."""

import subprocess
import sys

import pytest

from tests.conftest import LAUNCH_ENV, ROOT


def run(ranks, *selection):
    tests = [sys.executable, "-m", "pytest", "-q", "-x", "tests/linalg/selinv", *selection]
    command = ["mpirun", "-n", str(ranks), *tests]
    done = subprocess.run(command, env=LAUNCH_ENV, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr[:4000]


def test_four_ranks_span_fronts_with_pivoting():
    run(4, "-k", "portable and (crews or resonance and 0-True)")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [4, 7, 12])
def test_any_number_of_ranks(ranks):
    run(ranks, "-m", "collective" if ranks == 4 else "collective and not slow")
