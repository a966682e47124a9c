"""What holds for all formats."""

import bz2
import gzip
import lzma
import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from parerg.errors import InputError
from parerg.io.matrices import read_matrix, text
from parerg.models import Tiling
from parerg.parallel.comm import even_cuts
from tests.io.matrices import samples
from tests.io.matrices.samples import ALL, example, general, hermitian

pytestmark = pytest.mark.collective


@pytest.mark.parametrize("name", ALL)
def test_each_rank_gets_its_own_rows_whatever_the_file_is_called(name, put, comm):
    for A in (example(name), hermitian()):
        rows = read_matrix(put(ALL[name](A), "H.csc"), comm).rows
        start, stop = even_cuts(7, comm.size)[comm.rank : comm.rank + 2]
        assert_array_equal(rows.local.toarray(), A[start:stop], strict=True)
        assert rows.local.has_canonical_format


@pytest.mark.parametrize("name", ALL)
def test_compression_is_recognised(name, read):
    content = ALL[name](example(name))
    content = content.encode() if isinstance(content, str) else content
    library = (gzip, bz2, lzma)[list(ALL).index(name) % 3]  # All formats open a file alike.
    assert_array_equal(read(library.compress(content)), example(name))


@pytest.mark.parametrize("name", [name for name in ALL if name != "dftb sparse"])
def test_fewer_rows_and_entries_than_ranks(name, read):
    for A in (np.array([[2.5]]), np.diag([0, 1.5]), np.array([[0, 1j], [-1j, 0]])):
        assert_array_equal(read(ALL[name](A)), A)


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("hr sparse", "npz dia")])
def test_a_matrix_of_zeros(name, read):
    assert_array_equal(read(ALL[name](np.zeros((7, 7)))), np.zeros((7, 7)))


@pytest.mark.parametrize("name", ALL)
def test_a_file_that_is_cut_off_is_refused(name, refusal):
    content = ALL[name](example(name))
    for fraction in (0.3, 0.9):
        assert refusal(content[: int(fraction * len(content))])


@pytest.mark.parametrize("name", ["coordinate", "elsi"])
@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_damaged_compression_is_refused(name, library, refusal, monkeypatch):
    monkeypatch.setattr(text, "PIECE", 2**14)
    content = ALL[name](general(120))
    packed = bytearray(library.compress(content.encode() if name == "coordinate" else content))
    assert "cut off" in refusal(packed[:-5])
    packed[-8] ^= 1  # in the last checksum
    assert "damaged" in refusal(packed)


def test_zero_imaginary_parts_are_dropped(read):
    assert read(samples.elsi(general().astype(complex))).dtype == float


@pytest.mark.parametrize("name", samples.BINARY)
def test_nan_is_refused_with_its_place(name, refusal):
    A = general()
    A[5, 2] = np.nan
    assert refusal(ALL[name](A)) == "the entry in row 6, column 3 is nan, not a finite number"


@pytest.mark.parametrize("name", ["petsc", "petsc dense", "npz csr"])
def test_a_matrix_must_be_square(name, refusal):
    assert refusal(ALL[name](general()[:3])) == "the matrix is not square but 3 x 7"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("2 2 2\n1 1 1.0\n2 2 1.0\n", "no %%MatrixMarket banner"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\x28\xb5\x2f\xfd....", "zstd"),
        (b"\x93NUMPY\x01\x00", "cut off"),
        (bytes(257) + b"ustar", "tar archive"),
        (bytes(range(256)), "known are"),
    ],
)
def test_other_files_are_named(content, cause, refusal):
    assert cause in refusal(content)


def test_what_is_no_file_is_refused_without_waiting(folder, comm):
    if comm.rank == 0:
        os.mkfifo(folder / "pipe")
    for name, cause in (("pipe", "a pipe"), (".", "a folder"), ("absent", "no such file")):
        with pytest.raises(InputError, match=cause):
            read_matrix(folder / name, comm)


def test_only_a_cell_makes_a_supercell(read):
    with pytest.raises(InputError, match="Matrix Market file has no lattice"):
        read(samples.market(general()), Tiling((2, 1, 1)))
