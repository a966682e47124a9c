"""The scripts of jobs/ on a real SLURM of two nodes. `tests/slurm/run` starts it, and then these.

SLURM looks at time limits twice a minute, and a requeue takes a quarter of one. So all jobs that
wait for that are submitted before the first test.
"""

import json
import os
import re
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import io, sparse

from tests.manual import ROOT, commands

N = 12000
IN_TEAMS = ["--method", "poles", "--teams", 2]
PROBLEM = ["--model", f"chain:{N}", *IN_TEAMS]
ONE_NODE = ["--nodes=1", "--ntasks-per-node=2"]
TWO_NODES = ["--nodes=2", "--ntasks-per-node=1"]
# Of two teams, the second has a rank on each node.
THREE_RANKS = ["--nodes=2", "--ntasks=3", "--ntasks-per-node=2"]
FOUR_RANKS = ["--nodes=2", "--ntasks-per-node=2"]
FINAL = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}


def slurm(*words, **options):
    words = list(map(str, words))
    return subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True, **options).stdout


def until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, slurm("squeue", "--states=all")
        time.sleep(0.25)


def assert_chain(result, n):
    """Half filling, at the default tolerance: within tol g n dE, where g = dE = 2."""
    exact = 2 * np.sum(2 - 2 * np.cos(np.pi * np.arange(1, n // 2 + 1) / (n + 1)))
    assert result["band_energy"] == pytest.approx(exact, abs=1e-8 * 4 * n, rel=0)


class Job:
    """A submitted script. Its first attempt meets `fault`, of tests/faults.py, inside level 0.

    With `hide_ntasks` it finds the variables that SLURM 23.02.0 to 23.02.4 would give it.
    """

    def __init__(self, home, script, options, arguments, fault=None, hide_ntasks=False):
        self.home, self.folder = home, home / "a run $(false) 'x'"
        environment = dict(os.environ)
        if hide_ntasks:
            (home / "start").write_text("unset SLURM_NTASKS SLURM_NPROCS BASH_ENV\n")
            environment["BASH_ENV"] = str(home / "start")
        if fault:
            (home / "parerg").write_text(
                '#!/bin/sh\n[ "${SLURM_RESTART_COUNT:-0}" = 0 ] && count=2 || count=0\n'
                '[ "$1" = solve ] && echo "rank $SLURM_PROCID on $(hostname)," >&2\n'
                f"exec {shlex.join([sys.executable, str(ROOT / 'tests/faults.py')])}"
                f' {fault} tick $count "$@"\n'
            )
            (home / "parerg").chmod(0o755)
            environment["PATH"] = f"{home}:{environment['PATH']}"
        command = ["sbatch", "--parsable", *options, ROOT / "jobs" / script, self.folder.name]
        self.id = slurm(*command, *arguments, cwd=home, env=environment).strip()

    def field(self, name):
        """One value for each task of an array."""
        return re.findall(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", self.id))

    def log(self):
        return "".join(path.read_text() for path in sorted(self.home.glob("slurm-*.out")))

    def reach(self, words):
        until(lambda: words in self.log() or set(self.field("JobState")) <= FINAL)
        assert words in self.log(), self.log()

    def signal(self, *options):
        self.reach("waiting")
        slurm("scancel", *options, self.id)

    def run_out_of_time(self):
        """The scripts ask for a signal five minutes before the end. Make that now, and once."""
        self.reach("waiting")
        slurm("scontrol", "update", f"JobId={self.id}", "TimeLimit=5")
        self.reach("stopped on request")
        subprocess.run(["scontrol", "update", f"JobId={self.id}", "TimeLimit=60"])  # unless over

    def end(self):
        """Wait for the end, and give the exit statuses."""
        until(lambda: set(self.field("JobState")) <= FINAL)
        print(self.log())
        return set(self.field("ExitCode"))

    def info(self, name):
        return json.loads(slurm("parerg", "info", "--json", "--verify", self.folder / name))

    def assert_saved(self):
        assert self.log().count("stopped on request; progress is saved") == 1
        checkpoint = self.info("checkpoint")
        assert (checkpoint["state"], checkpoint["levels"]) == ("stopped", [])
        assert checkpoint["partial"]


@pytest.fixture(scope="module")
def submit(tmp_path_factory):
    return lambda *job, **options: Job(tmp_path_factory.mktemp("job"), *job, **options)


@pytest.fixture(scope="module", autouse=True)
def early(submit):
    array = [f"{N} {N + 200}", "--model", "chain:{}", *IN_TEAMS]
    jobs = {
        "limit": submit("many-nodes.sbatch", THREE_RANKS, PROBLEM, fault="wait"),
        "array": submit("array.sbatch", [*ONE_NODE, "--array=0-1"], array, fault="wait"),
        "mpirun": submit("mpirun.sh", FOUR_RANKS, PROBLEM, fault="wait", hide_ntasks=True),
        "preempted": submit("many-nodes.sbatch", TWO_NODES, PROBLEM, fault="wait"),
        "stalled": submit("one-node.sbatch", ONE_NODE, PROBLEM, fault="stall"),
    }
    with ThreadPoolExecutor() as pool:
        tasks = [pool.submit(jobs[name].run_out_of_time) for name in ("limit", "mpirun")]
        jobs["stalled"].signal("--signal=USR1")
        jobs["preempted"].reach("waiting")
        slurm("scontrol", "requeue", jobs["preempted"].id)  # sends TERM, as preemption does
        yield jobs
        for task in tasks:
            task.result()


def test_the_daemons_listen_on_loopback_alone():
    assert [link["ifname"] for link in json.loads(slurm("ip", "-json", "link"))] == ["lo"]
    listening = slurm("ss", "--listening", "--tcp", "--numeric", "--processes").splitlines()
    daemons = [line.split()[3] for line in listening if re.search(r'"slurm(ctl)?d"', line)]
    assert sorted(daemons) == ["127.0.0.1:6817", "127.0.0.1:6818", "127.0.0.1:6819"]


def test_a_job_of_many_nodes_has_them_whole_and_fills_them_in_order(early):
    job = early["limit"]
    job.reach("waiting")
    places = dict(re.findall(r"rank (\d) on (\w+),", job.log()))
    assert places == {"0": "nodea", "1": "nodea", "2": "nodeb"}
    assert job.field("MinMemoryNode") == ["0"]


def test_an_array_requeues_only_the_task_that_was_stopped(early):
    job = early["array"]
    until(lambda: job.log().count("waiting") == 2)
    # The last task has the array's own job id.
    slurm("scancel", "--signal=USR1", f"{job.id}_1")
    until(lambda: "1" in job.field("Restarts"))
    assert sorted(job.field("Restarts")) == ["0", "1"]
    slurm("scancel", "--signal=USR1", f"{job.id}_0")


def test_scancel_saves_and_does_not_requeue(submit):
    job = submit("many-nodes.sbatch", TWO_NODES, PROBLEM, fault="wait")
    job.signal()
    job.end()
    assert (job.field("JobState"), job.field("Restarts")) == (["CANCELLED"], ["0"])
    job.assert_saved()


def test_one_node_continues_when_it_is_submitted_again(tmp_path):
    name = "my H; $HOME.mtx"
    io.mmwrite(tmp_path / name, sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N)))
    problem = [name, "--electrons", N, "--method", "poles"]
    job = Job(tmp_path, "one-node.sbatch", ONE_NODE, problem, fault="wait")
    job.signal("--signal=USR1")
    assert job.end() == {"75:0"}
    job.assert_saved()
    assert Job(tmp_path, "one-node.sbatch", ["--ntasks-per-node=1"], problem).end() == {"0:0"}
    result = job.info("result.h5")["result"]
    assert (result["resumed"], result["ranks"]) == (True, 1)
    assert_chain(result, N)


def test_the_tutorials_job_is_stopped_and_continued(tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    ((_, script, _, *problem),) = (c for c in commands("docs/tutorial.md") if c[0] == "sbatch")
    script = script.removeprefix("jobs/")
    job = Job(tmp_path, script, ONE_NODE, problem, fault="wait")
    job.signal("--signal=USR1")
    assert job.end() == {"75:0"}
    job.assert_saved()
    assert Job(tmp_path, script, ["--ntasks-per-node=1"], problem).end() == {"0:0"}
    result = job.info("result.h5")["result"]
    known = json.loads((ROOT / "data/nanotube/reference.json").read_text())
    assert (result["resumed"], result["ranks"], len(result["ldos"]["total"])) == (True, 1, 2)
    assert result["band_energy"] == pytest.approx(known["band_energy"], abs=1.2e-5)


def test_bad_input_is_not_requeued(submit):
    job = submit("many-nodes.sbatch", TWO_NODES, ["absent.mtx", "--electrons", 2])
    assert (job.end(), job.field("Restarts")) == ({"2:0"}, ["0"])
    assert job.log().count("absent.mtx") == 1


def test_copies_are_noticed_under_an_srun_in_an_interactive_shell(tmp_path):
    """A command that is typed there runs alone, though the shell's step has two tasks."""
    solve = "parerg solve --model chain:8 --quiet"
    copies = "srun --overlap --mpi=none -n 2 env -u SLURM_STEP_ID"  # Each starts MPI alone.
    typed = f"{solve}; echo alone $?; {copies} {solve}; echo nested $?"
    shell = ["bash", "-c", f"if [ -t 0 ]; then {{ {typed}; }} &>log; fi"]
    ours, terminal = os.openpty()
    command = ["srun", "--pty", "--mpi=none", "-N", "1", "-n", "2", *shell]
    subprocess.run(command, stdin=terminal, stdout=terminal, cwd=tmp_path, timeout=300)
    os.close(ours)
    os.close(terminal)
    log = (tmp_path / "log").read_text()
    assert "alone 0" in log and "nested 2" in log
    assert log.count("MPI sees each one alone") == 1


def test_a_scaling_study(tmp_path):
    problem = ["--model", f"chain:{N}"]
    job = Job(tmp_path, "scaling.sbatch", TWO_NODES, problem, hide_ntasks=True)
    assert job.end() == {"0:0"}
    table = (job.folder / "scaling.txt").read_text()
    assert [row.split()[0] for row in table.splitlines()] == ["ranks", "1", "2"]
    for ranks in (1, 2):
        result = json.loads((job.folder / f"ranks-{ranks}.json").read_text())
        assert result["ranks"] == ranks
        assert_chain(result, N)
    assert Job(tmp_path, "scaling.sbatch", TWO_NODES, problem).end() == {"0:0"}
    assert (job.folder / "scaling.txt").read_text() == table
    assert Job(tmp_path, "scaling.sbatch", TWO_NODES, ["--model", "chain:8"]).end() == {"2:0"}


def test_a_call_that_hears_no_signal_is_given_up(early):
    assert early["stalled"].end() == {"75:0"}
    assert early["stalled"].log().count("inside a step that cannot be saved") == 1


def test_mpirun_in_a_batch_job_saves_before_the_time_limit(early):
    assert early["mpirun"].end() == {"75:0"}
    early["mpirun"].assert_saved()
    assert early["mpirun"].info("checkpoint")["ranks"] == 4


@pytest.mark.parametrize(("cause", "ranks"), [("preempted", 2), ("limit", 3)])
def test_signal_checkpoint_requeue_and_the_right_answer(early, cause, ranks):
    job = early[cause]
    assert (job.end(), job.field("Restarts")) == ({"0:0"}, ["1"])
    assert "stopped on request; progress is saved" in job.log()
    result = job.info("result.h5")["result"]
    assert (result["resumed"], result["ranks"]) == (True, ranks)
    assert_chain(result, N)


def test_each_task_of_an_array_solves_its_own_problem(early):
    job = early["array"]
    assert (job.end(), job.field("Restarts")) == ({"0:0"}, ["1", "1"])
    for n in (N, N + 200):
        result = job.info(f"{n}/result.h5")["result"]
        assert (result["n"], result["resumed"]) == (n, True)
        assert_chain(result, n)
