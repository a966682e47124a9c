"""The kernels' own tests, on a build with the address and undefined-behaviour sanitisers."""

import subprocess
import sys

import pytest

from tests.conftest import LAUNCH_ENV, ROOT

RUNNER = """
import ctypes, sys, pytest
load = ctypes.CDLL
ctypes.CDLL = lambda name, *a, **k: load(sys.argv[1] if "_selinv" in str(name) else name, *a, **k)
from parerg.linalg.selinv import native
"""
OVERRUN = "import numpy; native.call('residuals', numpy.zeros(800), 101, numpy.zeros(16))"
TESTS = "sys.exit(pytest.main(['-q', '-s', 'tests/linalg/selinv', '-m', 'collective']))"


@pytest.fixture(scope="module")
def sanitised(tmp_path_factory):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if "/" not in runtime:
        pytest.skip("this gcc has no address sanitiser")
    library = tmp_path_factory.mktemp("sanitised") / "selinv.so"
    flags = "-shared -fPIC -O1 -g -Wno-psabi -fsanitize=address,undefined -fno-sanitize-recover=all"
    sources = sorted(ROOT.glob("parerg/linalg/selinv/c/*.c"))
    subprocess.run(["gcc", *flags.split(), *sources, "-lm", "-o", library], check=True)
    env = {**LAUNCH_ENV, "LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    # C++ exceptions in extension modules need the C++ library to be loaded with the sanitiser.
    env["LD_PRELOAD"] += " libstdc++.so.6"

    def run(code, ranks):
        command = ["mpirun", "-n", str(ranks), sys.executable, "-c", RUNNER + code, library]
        return subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_the_sanitiser_sees_an_overrun(sanitised):
    assert "heap-buffer-overflow" in sanitised(OVERRUN, 1).stderr


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_the_kernels_touch_only_their_own_memory(sanitised, ranks):
    done = sanitised(TESTS, ranks)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout + done.stderr[:4000]
