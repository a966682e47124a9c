import subprocess
import sys

import pytest

from tests.conftest import LAUNCH_ENV
from tests.library.clients import compile_client


@pytest.fixture(scope="session")
def prefix(tmp_path_factory):
    """An installation, in a folder whose name a shell would not take as it is."""
    path = tmp_path_factory.mktemp("library") / "pre fix"
    command = [sys.executable, "-m", "parerg", "library", path]
    done = subprocess.run(command, env=LAUNCH_ENV, capture_output=True, text=True)
    assert done.returncode == 0 and "for C and Fortran" in done.stdout, done.stderr
    return path


@pytest.fixture(scope="session")
def c_client(prefix):
    return compile_client("hosts.c", prefix, prefix.parent)


@pytest.fixture(scope="session")
def fortran_client(prefix):
    return compile_client("hosts.f90", prefix, prefix.parent)
