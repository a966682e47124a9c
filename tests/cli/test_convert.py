import os
from itertools import pairwise

import pytest
from numpy.testing import assert_array_equal

from parerg.io.matrices import read_matrix
from parerg.models import lattice
from tests.io.matrices import samples
from tests.io.matrices.samples import general, whole

pytestmark = pytest.mark.collective
A = general(is_complex=True)


@pytest.fixture(autouse=True)
def inputs(folder, comm, monkeypatch):
    if comm.rank == 0:
        (folder / "in put.csc").write_bytes(samples.elsi(A))
        (folder / "k").write_text(samples.dftb_square(A, more=[A]))
        (folder / "a_hr.dat").write_text(samples.hr({(0, 0, 0): A}))
        (folder / "a_wsvec.dat").write_text(samples.wsvec({(0, 0, 0): A}))
    comm.barrier()
    monkeypatch.chdir(folder)


def test_through_every_format_and_back(command, comm):
    names = ["in put.csc", "1.h5", "2.mtx.gz", "3.csc", "4.npz", "5.petsc", "6.matrix", "7.bin"]
    for old, new in pairwise(names):
        done = command("convert", old, new, *["--to", "pexsi-binary"] * (new == "7.bin"))
        assert (done.returncode, done.stdout.count("wrote"), done.stderr) == (0, 1, "")
    assert read_matrix("3.csc", comm).electrons == 6
    assert_array_equal(whole(read_matrix("7.bin", comm).rows), A)


def test_a_model_with_a_count(command, comm):
    done = command("convert", "--model", "square:3x2", "out.mtx", "--electrons", 5, "--quiet")
    found = read_matrix("out.mtx", comm)
    assert (done.stdout, found.electrons) == ("", 5)
    assert_array_equal(whole(found.rows), whole(lattice("square:3x2", comm)))


def test_options_between_the_two_names(command, comm):
    assert command("convert", "k", "--block", 2, "out.h5").returncode == 0
    assert_array_equal(whole(read_matrix("out.h5", comm).rows), A)


@pytest.mark.slow
def test_a_siesta_file_gives_two(systems, command, comm):
    pytest.importorskip("sisl")
    words = ["convert", systems / "siesta_graphene/electrode.HSX", "H.h5", "--supercell", "6x9"]
    assert "--overlap-output" in command(*words).stderr
    assert command(*words, "--overlap-output", "S.h5").returncode == 0
    assert read_matrix("H.h5", comm).electrons == 1296
    for name in "HS":
        derived = read_matrix(systems / f"siesta_graphene/derived_{name}.mtx.gz", comm)
        assert abs(whole(read_matrix(f"{name}.h5", comm).rows) - whole(derived.rows)).max() < 1e-8


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["in put.csc", "./in put.csc"], "would replace"),
        (["a_hr.dat", "a_wsvec.dat", "--to", "mtx"], "would replace"),
        (["absent", "no/out.h5"], "there is no folder"),
        (["absent", "out.txt"], "cannot tell a format"),
        (["absent", "out.h5"], "no such file"),
        (["out.h5"], "give the file to read"),
        (["k", "out.h5"], "pick one with --block"),
        (["in put.csc", "out.h5", "--overlap-output", "S.h5"], "holds an overlap"),
        (["in put.csc", "out.h5", "--electrons", "-1"], "electrons cannot be"),
    ],
)
def test_refusals_write_nothing(words, cause, command, comm):
    before = {name: os.stat(name).st_mtime_ns for name in os.listdir()}
    comm.barrier()
    done = command("convert", *words)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr
    assert {name: os.stat(name).st_mtime_ns for name in os.listdir()} == before
