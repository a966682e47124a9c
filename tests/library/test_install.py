"""`parerg library` installs what hosts look for, and the manual describes just that."""

import re
import subprocess

import pytest

from parerg import InputError
from parerg.library.builder import install as installing
from parerg.library.builder.declarations import read_entries
from parerg.library.builder.elsi_sources import generic_name
from tests.conftest import LAUNCH_ENV
from tests.library.clients import HERE, run_client
from tests.manual import ROOT, blocks


def test_cmake_finds_each_library_as_its_hosts_do(prefix, tmp_path):
    def run(*words):
        environment = LAUNCH_ENV | {"CC": "mpicc", "FC": "mpifort"}
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    run("cmake", HERE / "project", f"-DCMAKE_PREFIX_PATH={prefix}")
    run("cmake", "--build", ".")
    for host in ("own", "by_targets", "siesta_and_dftb", "cp2k", "abacus"):
        run(tmp_path / host)


@pytest.mark.parametrize(
    ("language", "compiler", "name"),
    [
        ("c", "mpicc", "ring.c"),
        pytest.param("fortran", "mpifort", "dimer.f90", marks=pytest.mark.slow),
    ],
)
def test_the_manuals_programs_print_what_it_says(prefix, tmp_path, language, compiler, name):
    (code,) = blocks("docs/library.md", language)
    (tmp_path / name).write_text(code)
    command = [compiler, name, f"-I{prefix}/include", f"-L{prefix}/lib", "-lparerg"]
    subprocess.run(command, cwd=tmp_path, env=LAUNCH_ENV, check=True)
    done = run_client("./a.out", tmp_path)
    assert done.stdout.strip() == re.findall(r"prints: (.*?)(?: \*/)?$", code, re.MULTILINE)[0]


@pytest.mark.parametrize("interface", ["elsi", "pexsi"])
def test_the_manual_lists_every_entry_point_with_its_status(interface):
    text = (ROOT / "docs/library.md").read_text()
    section = text.split(f"### The calls of {interface.upper()}")[1].split("\n#")[0]
    listed = {
        (status, name)
        for status, names in re.findall(r"^\| (served|ignored|refused) \|(.*?)\|", section, re.M)
        for name in re.findall(r"`(\w+)`", names)
    }
    entries = read_entries(interface)
    known = {(x.status.replace("direct", "served"), generic_name(x)) for x in entries}
    assert listed - {("served", "PlanInitialize")} == known


def test_a_compiler_of_another_mpi_is_refused(command, tmp_path):
    compiler = tmp_path / "mpicc"
    compiler.write_text(
        "#!/bin/sh\nprintf '#!/bin/sh\\necho Other MPI 1' >version; chmod +x version"
    )
    compiler.chmod(0o755)
    done = command("library", tmp_path / "prefix", "--mpicc", compiler)
    assert done.returncode == 2 and "belongs to Other MPI 1, but mpi4py runs on" in done.stderr
    assert not (tmp_path / "prefix").exists()
    assert "no compiler" in command("library", tmp_path, "--mpifort", tmp_path / "none").stderr


def test_only_its_own_files_are_replaced(tmp_path):
    stage, ours, theirs = (tmp_path / name for name in ("stage", "ours", "theirs"))
    for folder in (stage, theirs):
        folder.mkdir()
        (folder / "elsi.h").write_text(folder.name)
    installing._publish(stage, ours)
    (stage / "elsi.h").write_text("newer")
    installing._publish(stage, ours)
    with pytest.raises(InputError, match="belongs to another package"):
        installing._publish(stage, theirs)
    assert [(x / "elsi.h").read_text() for x in (ours, theirs)] == ["newer", "theirs"]
