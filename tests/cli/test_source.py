import numpy as np
import pytest
from numpy.testing import assert_array_equal

from parerg.cli import source
from parerg.cli.arguments import Parser
from parerg.errors import InputError
from parerg.models import lattice
from tests.io.matrices import samples
from tests.io.matrices.samples import hermitian, whole

pytestmark = pytest.mark.collective
A, B = hermitian(3), hermitian(3, seed=1)


def square_cell(on_site, hopping, next_hopping):
    blocks = {(0, 0, 0): [[on_site]]}
    blocks |= {R: [[hopping]] for R in [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)]}
    return samples.hr(blocks | {R: [[next_hopping]] for R in [(2, 0, 0), (-2, 0, 0)]})


@pytest.fixture
def load(folder, comm, monkeypatch):
    if comm.rank == 0:
        (folder / "A").write_bytes(samples.elsi(A, electrons=4))
        (folder / "B").write_bytes(samples.elsi(B, electrons=2))
        (folder / "k").write_text(samples.dftb_square(A, more=[B]))
        (folder / "cell").write_text(square_cell(2, -1, 0.01))
        (folder / "overlap").write_text(square_cell(1, 0.01, 0))
    comm.barrier()
    monkeypatch.chdir(folder)
    parser = Parser()
    source.add_arguments(parser)
    return lambda words: source.load(parser.parse_args(words.split()), comm)


def test_a_model_is_half_filled(load, comm):
    found = load("--model graphene:3x2 --periodic --open b --disorder 1 --seed 4")
    assert_array_equal(whole(*found.H), whole(lattice("graphene:3x2", comm, (True, False), 1, 4)))
    assert (found.filling, found.electrons, found.units, found.S) == (0.5, None, "eV", None)


def test_a_disordered_wire_from_a_cell(load, comm):
    found = load("cell --overlap overlap --supercell 5x3 --open y --hopping-cutoff .1 --disorder 2")
    assert_array_equal(whole(*found.H), whole(lattice("square:5x3", comm, (True, False), 2)))
    bonds = whole(lattice("square:5x3", comm, (True, False))) < 0
    assert_array_equal(whole(*found.S), np.eye(15) + 0.01 * bonds)


def test_channels_and_their_overlaps(load):
    assert (load("A --overlap B").electrons, load("A B").electrons) == (4, None)
    for words, S in (("A B --overlap B", [B, B]), ("A B --overlap B --overlap A", [B, A])):
        found = load(words)
        assert_array_equal([whole(rows) for rows in found.H + found.S], [A, B, *S])
        assert not found.k_points


def test_k_points_need_weights_unless_one_is_picked(load):
    assert load("k --overlap k").k_points
    found = load("k --overlap k --block 2")
    assert_array_equal([whole(*found.H), whole(*found.S)], [B, B])
    assert not found.k_points


def test_an_overlap_for_all_blocks_serves_the_picked_one(load):
    assert_array_equal(whole(*load("k --overlap A --block 2").S), A)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "either a matrix file or --model"),
        ("A --model chain:3", "either a matrix file or --model"),
        ("A --periodic", "--periodic is for --model"),
        ("A --supercell 2", "no lattice"),
        ("A --open a", "no lattice"),
        ("A --overlap A --overlap B", "2 overlaps for 1 H"),
        ("k --block 3", "from 1 to 2"),
        ("k cell", "differ in their units"),
        ("cell --supercell 2x0", "not a size"),
        ("cell --open d", "not a choice"),
        ("cell --hopping-cutoff nan", "cut-off"),
        ("cell --supercell 99999x99999", "outside the limits"),
        ("--model chain:3 --supercell 2", "--supercell is for a file"),
        ("--model chain:3 --open a", "goes with --periodic"),
    ],
)
def test_refusals(words, cause, load):
    with pytest.raises(InputError, match=cause):
        load(words)
