"""`resume` and `info`, on the files that each format version left in tests/samples."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

from parerg.io.bands import Bands
from parerg.io.checkpoint import layout
from parerg.io.checkpoint.lock import Lock
from parerg.io.hdf5 import open_state
from parerg.io.stored import VERSIONS, StoredFile
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import PETSc
from parerg.result import Result
from tests.conftest import LAUNCH_ENV, ROOT
from tests.samples.make import OVERLAP

SAMPLES = ROOT / "tests" / "samples"
CHECKPOINTS = sorted(path.name for path in SAMPLES.glob("checkpoint-*"))
RESULTS = sorted(path.name for path in SAMPLES.glob("result-*"))
STOPPED = f"checkpoint-{layout.VERSION}-erg"


def half_filled_chain(n, overlap=0.0):
    energies = 2 - 2 * np.cos(np.pi * np.arange(1, n // 2 + 1) / (n + 1))
    return 2 * np.sum(energies / (1 + overlap * energies))


@pytest.fixture
def copy(comm, folder):
    return lambda name: on_root(comm, lambda: shutil.copytree(SAMPLES / name, folder / name))


def flip(path):
    data = bytearray(path.read_bytes())
    with StoredFile(path) as file:
        largest = max((file.read(name).tobytes() for name in file.checksums), key=len)
    data[data.index(largest) + len(largest) // 2] ^= 1
    path.write_bytes(data)


def cut(path):
    os.truncate(path, path.stat().st_size // 2)


def test_the_current_versions_have_samples():
    assert f"result-{VERSIONS['result']}.h5" in RESULTS
    assert {f"checkpoint-{layout.VERSION}-{m}" for m in ("poles", "folded", "erg", "dense")} <= {
        *CHECKPOINTS
    }


@pytest.mark.collective
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_each_sample_checkpoint_is_continued(command, copy, name):
    folder = copy(name)
    run = command("resume", folder, "--json")
    if np.iscomplexobj(PETSc.ScalarType()) and not (SAMPLES / name / "finished.h5").exists():
        assert (run.returncode, "computed with real PETSc" in run.stderr) == (2, True)
        return
    result = json.loads(run.stdout)
    assert (run.returncode, result["resumed"]) == (0, True)
    exact = half_filled_chain(result["n"], OVERLAP * name.endswith("overlap"))
    assert result["band_energy"] == pytest.approx(exact, rel=1e-4)
    if not name.endswith("overlap"):  # which stopped before level 0
        first = layout.level_name(0)
        assert (folder / first).read_bytes() == (SAMPLES / name / first).read_bytes()
    facts = json.loads(command("info", folder, "--json", "--verify").stdout)
    assert (facts["state"], facts["result"]["band_energy"]) == ("finished", result["band_energy"])


@pytest.mark.collective
@pytest.mark.parametrize("name", RESULTS)
def test_each_sample_result_is_read(command, comm, name):
    with open_state(SAMPLES / name, comm, "result") as stored:
        result = Result.from_state(stored, comm)
    assert result.band_energy == pytest.approx(half_filled_chain(result.n), rel=1e-13)
    np.testing.assert_allclose(result.gather(result.density).diagonal(), 1, rtol=1e-13)
    run = command("info", SAMPLES / name, "--verify")
    assert run.returncode == 0
    assert f"{result.band_energy:.15g}" in run.stdout


@pytest.mark.parametrize("version", range(1, VERSIONS["bands"] + 1))
def test_each_sample_of_bands_is_read(version):
    with StoredFile(SAMPLES / f"bands-{version}.h5") as stored:
        np.testing.assert_allclose(Bands.from_stored(stored).energies, [[0], [2], [4]], atol=1e-15)


@pytest.mark.collective
@pytest.mark.parametrize("harm", [flip, cut])
def test_damage_is_named_and_the_answer_is_right(command, copy, comm, harm):
    folder = copy(f"checkpoint-{layout.VERSION}-folded")
    on_root(comm, lambda: harm(folder / "level-000.h5"))
    run = command("resume", folder, "--json")
    result = json.loads(run.stdout)
    assert (run.returncode, result["resumed"]) == (0, False)
    assert "level-000.h5 is damaged" in run.stderr
    assert result["band_energy"] == pytest.approx(half_filled_chain(result["n"]), rel=1e-4)


@pytest.mark.collective
def test_resume_says_when_it_lacks_the_problem(command, copy, comm):
    folder = copy(STOPPED)
    for harm, cause in [(flip, "problem.h5 is damaged"), (os.remove, "problem.h5 is missing")]:
        on_root(comm, lambda harm=harm: harm(folder / "problem.h5"))
        run = command("resume", folder)
        assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
        assert cause in run.stderr


def test_info_shows_progress_and_who_is_at_work(command, copy):
    folder = copy(STOPPED)
    facts = json.loads(command("info", folder, "--json").stdout)
    assert (facts["state"], facts["n"], facts["options"]["method"]) == ("stopped", 60, "erg")
    assert [level["dim"] for level in facts["levels"]] == [60]
    assert facts["partial"]["task"].startswith("level 1")
    lock = Lock(folder)
    run = command("info", folder)
    lock.release()
    assert run.returncode == 0
    for words in ("running", f"process {os.getpid()}", "chain:60", "level 1", "dimension"):
        assert words in run.stdout


@pytest.mark.parametrize(("harm", "options"), [(cut, []), (flip, ["--verify"])])
def test_info_names_damage_and_changes_nothing(command, copy, harm, options):
    folder = copy(STOPPED)
    harm(folder / "level-000.h5")
    before = sorted(os.listdir(folder))
    run = command("info", folder, "--json", *options)
    assert (
        run.returncode,
        json.loads(run.stdout)["levels"],
        json.loads(run.stdout)["partial"],
    ) == (2, [], None)
    assert "level-000.h5 is damaged" in run.stderr
    assert sorted(os.listdir(folder)) == before


def test_info_refuses_what_it_cannot_read(command, tmp_path):
    with h5py.File(shutil.copy(SAMPLES / RESULTS[0], tmp_path / "later.h5"), "r+") as file:
        file.attrs["version"] = VERSIONS["result"] + 1
    for path, cause in [
        (tmp_path / "later.h5", "use a newer parerg"),
        (tmp_path, "holds no checkpoint"),
        (tmp_path / "absent", "No such file"),
        (ROOT / "LICENSE", "its format is not known"),
    ]:
        run = command("info", path)
        assert (run.returncode, run.stdout, run.stderr.count("\n")) == (2, "", 1)
        assert cause in run.stderr


def test_info_starts_no_petsc():
    code = "from parerg.cli.main import main; import sys; main(sys.argv[1:]); print(*sys.modules)"
    words = [sys.executable, "-c", code, "info", SAMPLES / STOPPED]
    output = subprocess.check_output(words, text=True, env=LAUNCH_ENV)
    assert "stopped" in output
    assert "petsc4py" not in output
