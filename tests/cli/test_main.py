"""The command as a process: start-up, launchers, streams and exit statuses."""

import json
import os
import pty
import subprocess
import sys

import pytest

from parerg import __version__
from parerg.cli.main import COMMANDS
from parerg.parallel.launch import THREAD_VARIABLES
from tests.conftest import LAUNCH_ENV

CHAIN = ("solve", "--model", "chain:3")
CHAIN_ENERGY = 2 * (2 - 2**0.5) + 2
MAIN = "import sys\nfrom parerg.cli.main import main\n"
MPIRUN = ("mpirun", "-n", "2")
slow = pytest.mark.slow


def python(code, *args, launcher=(), env=LAUNCH_ENV, **options):
    command = [*launcher, sys.executable, "-c", MAIN + code, *args]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run(command, text=True, timeout=120, env=env, **options)


def messages(done):
    return [line for line in done.stderr.splitlines() if line.startswith("parerg: ")]


@pytest.mark.parametrize("line", ["--version", "--help", *(f"{name} --help" for name in COMMANDS)])
def test_help_needs_neither_mpi_nor_numpy(line):
    hide = "sys.modules.update(mpi4py=None, petsc4py=None, numpy=None)"
    done = python(f"{hide}\nsys.exit(main())", *line.split())
    assert (done.returncode, done.stderr) == (0, "")
    expected = {"--version": [f"parerg {__version__}"], "--help": COMMANDS}
    assert all(text in done.stdout for text in expected.get(line, [f"parerg {line.split()[0]}"]))


@pytest.mark.parametrize("line", ["", "slove", "--tol 1"])
def test_no_command(cli, line):
    done = cli(*line.split())
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "--help" in done.stderr


@pytest.mark.parametrize("ranks", [pytest.param(None, marks=slow), 2, pytest.param(3, marks=slow)])
@pytest.mark.parametrize(("option", "cause"), [("--electrons=7", "do not fit"), ("--tl", "--tl")])
def test_bad_input_is_said_once_with_status_2(cli, ranks, option, cause):
    done = cli(*CHAIN, option, ranks=ranks)
    (message,) = messages(done)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in message and "Traceback" not in done.stderr


@pytest.mark.parametrize("line", ["--version", "solve --help"])
def test_help_is_printed_by_one_rank(cli, line):
    done = cli(*line.split(), ranks=2)
    assert (done.returncode, done.stdout, done.stderr) == (0, cli(*line.split()).stdout, "")


@pytest.mark.parametrize("name", ["info", pytest.param("plot", marks=slow)])
def test_a_command_for_one_process_fails_cleanly_on_several(cli, tmp_path, name):
    done = cli(name, "absent.h5", ranks=2, cwd=tmp_path)
    assert messages(done) == ["parerg: cannot read absent.h5: No such file or directory"]
    assert done.returncode == 2 and "MPI_ABORT" not in done.stderr


def test_petsc_gets_its_options_and_leaves_the_json_alone(cli):
    env = {**LAUNCH_ENV, "PETSC_OPTIONS": "-memory_view"}
    done = cli(*CHAIN, "-log_view", "--json", ranks=2, env=env, timeout=60)
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(CHAIN_ENERGY)
    assert "PETSc Performance Summary" in done.stderr and "Memory Usage" in done.stderr


@pytest.mark.parametrize(("given", "threads"), [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2)])
def test_one_blas_thread_unless_the_user_chooses(given, threads):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("BLAS takes one thread on one core")
    env = {name: value for name, value in LAUNCH_ENV.items() if name not in THREAD_VARIABLES}
    code = (
        "main()\nimport threadpoolctl as t\nprint({p['num_threads'] for p in t.threadpool_info()})"
    )
    assert python(code, *CHAIN, env=env | given).stdout.splitlines()[-1] == str({threads})


@pytest.mark.parametrize(("rank", "status", "lines"), [(0, 2, 1), (1, 0, 0)])
def test_a_foreign_launcher_is_refused_by_its_first_process(cli, rank, status, lines):
    done = cli(*CHAIN, env={**LAUNCH_ENV, "PMI_RANK": str(rank), "PMI_SIZE": "2"})
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", lines)
    assert done.stderr.count("MPI sees each one alone") == lines


def test_a_missing_petsc_is_one_line():
    done = python("sys.modules['slepc4py'] = None\nsys.exit(main())", *CHAIN)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "parerg doctor" in done.stderr


@pytest.mark.parametrize(
    ("error", "text"),
    [
        ("KeyError('x')", "internal error"),
        pytest.param("MemoryError()", "out of memory", marks=slow),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(error, text):
    code = f"""
import parerg.cli.solve
def run(args):
    from mpi4py import MPI
    if MPI.COMM_WORLD.rank == 1:
        raise {error}
    MPI.COMM_WORLD.Barrier()
parerg.cli.solve.run = run
sys.exit(main())"""
    done = python(code, *CHAIN, launcher=MPIRUN)
    (message,) = messages(done)
    assert done.returncode == 1 and f"rank 1 of 2 ends the job: {text}" in message


def test_a_full_log_costs_neither_the_answer_nor_the_status():
    with open("/dev/full", "w") as full:
        env = {**LAUNCH_ENV, "PYTHONUNBUFFERED": ""}
        done = python("sys.exit(main())", *CHAIN, "--json", stderr=full, env=env)
    assert done.returncode == 0
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(CHAIN_ENERGY)


def test_an_answer_that_cannot_be_printed_is_a_failure():
    with open("/dev/full", "w") as full:
        env = {**LAUNCH_ENV, "PYTHONUNBUFFERED": ""}
        done = python("sys.exit(main())", *CHAIN, "--quiet", stdout=full, env=env)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "No space" in done.stderr


@pytest.mark.parametrize("launcher", [(), MPIRUN])
def test_a_terminal_is_seen_through_mpirun(launcher):
    code = "from parerg.cli.terminal import terminal_width\n"
    code += "sys.stdout.write(f'{terminal_width()} ')"
    env = {**LAUNCH_ENV, "TERM": "xterm"}
    ours, theirs = pty.openpty()
    watched = python(code, launcher=launcher, env=env, stderr=theirs)
    os.close(ours), os.close(theirs)
    assert set(watched.stdout.split()) == {"80"}
    assert set(python(code, launcher=launcher, env=env).stdout.split()) == {"None"}
