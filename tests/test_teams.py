"""Teams on more ranks than the collective tests have: their answers, their stops and their faults.

Each test starts mpirun. tests/team_cases.py has the problems, and tests/team_faults.py the faults.
"""

import json
import random
import re
import shutil
import sys

import numpy as np
import pytest

from parerg.io.checkpoint import layout
from parerg.io.checkpoint.status import status
from parerg.io.stored import StoredFile
from parerg.parallel.runtime import PETSc
from tests.cli.test_resume import CHECKPOINTS, SAMPLES, half_filled_chain
from tests.conftest import ROOT
from tests.manual import blocks, commands
from tests.samples.make import OVERLAP
from tests.test_interruptions import BY_POLES, PARERG, finish, kill_run, run, started

slow = pytest.mark.slow
CASES = [sys.executable, "-m", "pytest", "-q", "-x", ROOT / "tests" / "team_cases.py"]
FAULTS = [sys.executable, ROOT / "tests" / "team_faults.py"]
SIDE, ELECTRONS = 10, 740
CUBE = ["solve", "--model", f"cubic:{SIDE}x{SIDE}x{SIDE}", "--electrons", ELECTRONS]
CUBE += ["--method", "poles", "--json"]


def assert_passes(*words, **options):
    with started(*words, cwd=ROOT, **options) as process:
        output, errors = process.communicate(timeout=3000)
    assert process.returncode == 0, output + errors


def assert_cube(done):
    """The run has ended well, with the closed form's band energy. Return its JSON."""
    assert done.returncode == 0, done.stderr
    result, line = json.loads(done.stdout), -2 * np.cos(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
    energies = np.sort(2 + sum(np.ix_(line, line, line)), axis=None)
    allowed = 1e-8 * energies.size * np.ptp(energies)
    assert result["band_energy"] == pytest.approx(2 * energies[: ELECTRONS // 2].sum(), abs=allowed)
    return result


def test_the_recipe_for_the_number_of_ranks(command):
    """The report has the lines that the page shows, and one team needs less memory."""
    chosen, single = (words[1:] for words in commands("docs/clusters.md"))
    (shown,), printed = blocks("docs/clusters.md", "text"), command(*chosen).stdout
    labels = [set(re.findall(r"^(.*?)  ", text, re.MULTILINE)) for text in (shown, printed)]
    assert labels[0] == labels[1]
    assert re.search(r"poles on 64 ranks in \d+ teams", printed)
    megabytes = re.search(r"poles needs .*up to (\d+) MB", printed)[1]
    one_team = json.loads(command(*single, "--json").stdout)
    assert one_team["teams"] == 1 and one_team["bytes_per_rank"] < 1e6 * int(megabytes)


def test_the_promise_on_four_ranks():
    chosen = "metal-None or complex_pivots-2 or two_spins-3"
    assert_passes(*CASES, "-k", chosen, ranks=4)


@slow
@pytest.mark.parametrize("ranks", [4, 7, 12])
def test_the_promise_for_every_case_and_number_of_teams(ranks):
    assert_passes(*CASES, ranks=ranks)


@slow
@pytest.mark.parametrize(
    ("name", "ranks", "struck", "endless"),
    [("USR1", 5, 2, "0,1,2"), ("TERM", 4, 0, "2"), ("INT", 3, 2, "0")],
    ids=["all teams work", "to a team that has finished", "teams of one rank"],
)
def test_a_signal_to_one_rank_stops_every_team(tmp_path, name, ranks, struck, endless):
    """A run that took ten seconds to stop would be ended with other words."""
    solve = [*CUBE, "--teams", 3, "--checkpoint", tmp_path]
    stopped = run(*FAULTS, name, struck, endless, *solve, ranks=ranks)
    assert (stopped.returncode, stopped.stdout) == (75, ""), stopped.stderr
    assert stopped.stderr.count("stopped on request;") == 1
    assert "cannot be saved" not in stopped.stderr
    assert_cube(run(*PARERG, "resume", tmp_path, "--json", "--teams", 2, ranks=2))


@slow
def test_the_time_limit_stops_every_team(tmp_path):
    solve = [*CUBE, "--teams", 3, "--checkpoint", tmp_path, "--max-time", 20]
    stopped = run(*FAULTS, "none", 0, "2", *solve, ranks=4)
    assert (stopped.returncode, stopped.stdout) == (75, ""), stopped.stderr
    assert stopped.stderr.count("stopped before the time limit;") == 1
    assert "cannot be saved" not in stopped.stderr


@slow
@pytest.mark.parametrize("saving", [False, True], ids=["alone", "with a checkpoint"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("no-room", "use more nodes, or fewer teams"),
        ("memory", "out of memory"),
        ("last-memory", "out of memory"),
        ("exception", "internal error: ZeroDivisionError"),
    ],
)
def test_a_fault_in_one_team_ends_all_with_one_message(tmp_path, fault, words, saving):
    """Team 0 has finished, team 1 is at work, and team 2, of three ranks, fails."""
    solve = [*CUBE, "--teams", 3, *(["--checkpoint", tmp_path] if saving else [])]
    failed = run(*FAULTS, fault, 2, "1", *solve, ranks=7)
    assert (failed.returncode, failed.stdout) == (1, ""), failed.stderr
    assert failed.stderr.count(words) == 1, failed.stderr
    assert failed.stderr.count("Traceback") == (fault == "exception"), failed.stderr
    if saving:
        assert_cube(run(*PARERG, *CUBE, "--checkpoint", tmp_path))


# The ranks and the teams before a kill, and after it. None is parerg's own choice.
CHANGES = [((4, 2), (3, 3)), ((3, 3), (1, None)), ((1, None), (4, 4)), ((5, 4), (4, None))]


def in_teams(count):
    return [*BY_POLES, "--teams", count] if count else BY_POLES


@slow
@pytest.mark.parametrize("seed", range(12))
def test_a_killed_run_continues_on_other_ranks_and_teams(tmp_path, seed):
    (ranks, teams), (other_ranks, other_teams) = CHANGES[seed % len(CHANGES)]
    chance, latest = random.Random(seed), 10
    for attempt in range(8):
        folder, delay = tmp_path / f"attempt {attempt}", chance.uniform(0, 0.02)
        writes = chance.randint(2, latest)  # After two, the problem and some progress are there.
        _, killed = kill_run(in_teams(teams), folder, ranks, chance, writes, delay)
        left = layout.names(folder)
        if killed and len(left) > 1 and layout.FINISHED not in left:
            break
        latest = max(writes - 1, 2)
    else:
        pytest.fail("no run was killed between its first save and its end")
    assert not status(folder, thorough=True).damage
    command = [*PARERG, *in_teams(other_teams), "--checkpoint"]
    result, errors = finish(folder, *command, ranks=other_ranks)
    assert result["resumed"] and "damaged" not in errors
    assert sum(level["contribution"] for level in result["levels"]) == pytest.approx(
        result["band_energy"]
    )


def test_a_sample_ends_inside_a_wave():
    """tests/cli/test_resume.py continues it on 1, 2 and 3 ranks, as it does every sample."""
    folder = SAMPLES / "checkpoint-2-teams"
    assert layout.names(folder) == [layout.PROBLEM, layout.level_name(0)]
    with StoredFile(folder / layout.level_name(0)) as file:
        assert [level["index"] for level in file.meta["state"]["rest of wave"]] == [1]


@slow
@pytest.mark.skipif(np.iscomplexobj(PETSc.ScalarType()), reason="the samples are of a real PETSc")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_each_sample_is_continued_by_three_teams(tmp_path, name):
    folder = shutil.copytree(SAMPLES / name, tmp_path / name)
    done = run(*PARERG, "resume", folder, "--json", "--teams", 3, ranks=4)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    exact = half_filled_chain(result["n"], OVERLAP * name.endswith("overlap"))
    assert result["resumed"] and result["band_energy"] == pytest.approx(exact, rel=1e-4)
