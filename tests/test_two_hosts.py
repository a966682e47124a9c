"""Runs on two hosts that share files but no memory. tests/two-hosts makes them on this machine."""

import json
import shutil
import subprocess
import sys

import pytest

from parerg.io.checkpoint import layout
from parerg.parallel.runtime import MPI
from tests.conftest import ROOT
from tests.test_interruptions import PARERG, run
from tests.test_teams import CASES, CUBE, FAULTS, assert_cube, assert_passes

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def hosts():
    """hosts(a, b) gives the words that run a command with so many ranks on the two hosts."""
    vendor, version = MPI.get_vendor()
    if vendor != "Open MPI" or version[0] != 4:
        pytest.skip("the two hosts are made for the mpirun of Open MPI 4")
    if not all(map(shutil.which, ["unshare", "ip", "hostname"])):
        pytest.skip("two hosts need unshare, ip and hostname")
    trial = [
        "unshare",
        "--net",
        "--uts",
        "--mount",
        "--ipc",
        "mount",
        "-t",
        "tmpfs",
        "x",
        "/dev/shm",
    ]
    if subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("two hosts need the right to make namespaces")
    return lambda a, b: [ROOT / "tests" / "two-hosts", a, b]


@slow
def test_the_hosts_share_no_memory(hosts):
    code = """if True:
        import json, os
        from mpi4py import MPI
        world = MPI.COMM_WORLD
        node = world.Split_type(MPI.COMM_TYPE_SHARED)
        found = world.gather([MPI.Get_processor_name(), node.size, os.stat("/dev/shm").st_dev])
        print(json.dumps(found) if found else "", end="")
    """
    done = run(*hosts(2, 1), sys.executable, "-c", code)
    names, sizes, memories = zip(*json.loads(done.stdout), strict=True)
    assert (names, sizes) == (("nodea", "nodea", "nodeb"), (2, 2, 1))
    assert memories[0] == memories[1] != memories[2]


def test_a_team_that_spans_the_hosts_is_stopped_and_continued(hosts, tmp_path):
    """The second of two teams has a rank on each host. Later a single team has."""
    solve = [*CUBE, "--checkpoint", tmp_path, "--teams", 2]
    stopped = run(*hosts(2, 1), *FAULTS, "USR1", 1, "", *solve)
    assert (stopped.returncode, stopped.stdout) == (75, ""), stopped.stderr
    assert layout.level_name(0) in layout.names(tmp_path)
    done = run(*hosts(1, 1), *PARERG, "resume", tmp_path, "--json", "--teams", 1)
    assert assert_cube(done)["resumed"]


@slow
def test_the_promise(hosts):
    """With three ranks on one host and two on the other, one of two or three teams spans them."""
    assert_passes(*hosts(3, 2), *CASES)


@slow
@pytest.mark.parametrize("method", ["dense", "folded"])
def test_the_methods_without_teams(hosts, method, tmp_path):
    """These lend cores or share memory among the ranks of a node."""
    solve = [method if word == "poles" else word for word in CUBE]
    done = run(*hosts(2, 2), *PARERG, *solve, "--checkpoint", tmp_path)
    assert assert_cube(done)["method"] == method


@slow
def test_a_fault_on_one_host_ends_both(hosts):
    failed = run(*hosts(2, 2), *FAULTS, "last-memory", 1, "0", *CUBE, "--teams", 2)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert failed.stderr.count("out of memory") == 1, failed.stderr
