import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parerg.io.matrices import read_matrix
from tests.io.matrices.samples import general, hermitian, market, market_array, whole

pytestmark = pytest.mark.collective
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = BANNER.replace("general", "symmetric")
G = general(is_complex=True)
SYMMETRIES = {"symmetric": G + G.T, "hermitian": G + G.conj().T, "skew-symmetric": G - G.T}
TRIANGLES = {
    "lower": lambda i, j: i >= j,
    "upper": lambda i, j: i <= j,
    "both": lambda i, j: True,
    "mixed": lambda i, j: i == j or (i > j) == (i + j) % 2 or i + j == 6,
}


@pytest.mark.parametrize("symmetry", SYMMETRIES)
def test_either_triangle_or_both(symmetry, read):
    A = SYMMETRIES[symmetry]
    for name, kept in TRIANGLES.items():
        assert_array_equal(read(market(A, symmetry=symmetry, kept=kept)), A, name)
    assert_array_equal(read(market_array(A, symmetry=symmetry)), A)


def test_triangles_that_disagree_are_named_with_both_lines(refusal):
    filler = "% " + "-" * 200 + "\n"
    message = refusal(SYMMETRIC + f"3 3 4\n1 1 1e9\n3 1 0.5\n{filler}2 2 1\n1 3 0.6\n")
    assert message.startswith("line 7: the triangles disagree")
    assert message.endswith("(1, 3) does not mirror (3, 1) on line 4")


def test_triangles_may_differ_by_rounding(read):
    A = read(SYMMETRIC + "2 2 2\n2 1 0.333333\n1 2 0.333334\n")
    assert_array_equal(A, [[0, 0.333334], [0.333333, 0]])


def test_repeated_entries_add_and_stored_zeros_stay(put, comm):
    rows = read_matrix(put(SYMMETRIC + "3 3 3\n2 1 1\n2 1 2\n3 1 0\n"), comm).rows
    assert_array_equal(whole(rows), [[0, 3, 0], [3, 0, 0], [0, 0, 0]])
    assert comm.allreduce(rows.local.nnz) == 4


def test_pattern_integer_and_indices_printed_as_reals(read):
    assert_array_equal(read(SYMMETRIC.replace("real", "pattern") + "2 2 1\n2 1"), [[0, 1], [1, 0]])
    assert read(BANNER.replace("real", "integer") + "1 1 1\n1 1 5000000000") == 5e9
    assert read(BANNER + "1 1 1\n1.000e+00 1.000e+00 2.5") == 2.5


def test_a_long_comment_block(read):
    content = market(hermitian()).replace("% a remark\n", "% a remark\n" * 10_000)
    assert_array_equal(read(content), hermitian())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 2\n1 1 1\n0 1 1\n", "line 4: the index 0 suggests 0-based indices"),
        (BANNER + "2 2 1\n1 3 1\n", "line 3: the index 3 is outside the limits of 1 to 2"),
        (BANNER + "2 2 1\n1 4294967297 1\n", "line 3: the index 4294967297 is outside"),
        (BANNER + "2 2 1\n1 1.5 1\n", "line 3: the index 1.5 is not a whole number"),
        (BANNER + "2 2 1\n1 1 1 0\n", "line 3: an extra column: 4 numbers instead of 3"),
        (BANNER + "2 2 3\n1 1 1\n", "the file ends after 1 of the 3 entries"),
        (BANNER + "2 3 1\n1 1 1\n", "the matrix is not square but 2 x 3"),
        (BANNER + "0 0 0\n", "line 2: the dimension 0 is outside"),
        (BANNER + "2 2\n1 1 1\n", "line 2: a missing column"),
        (BANNER + "1 1 2\n1 1 1e308\n1 1 1e308\n", "the entry in row 1, column 1 is inf"),
        (BANNER + '% parerg-notes: {"units": 3}\n1 1 0\n', "line 2: parerg's notes cannot"),
        (BANNER, "the file ends before the size line"),
        (BANNER.replace("real", "quaternion"), "line 1: the banner has 'quaternion' instead"),
        (BANNER.replace("\n", " upper"), "line 1: the banner has the extra word 'upper'"),
        (BANNER.replace(" general", ""), "line 1: the banner must be"),
    ],
)
def test_refusals(content, message, refusal):
    assert refusal(content).startswith(message)


def test_other_programs_spellings(systems, comm):
    folder = systems / "mm_forms"
    for name, expected in json.loads((folder / "reference.json").read_text())["matrices"].items():
        A = whole(read_matrix(folder / name, comm).rows)
        assert (list(A.shape), np.count_nonzero(A)) == (expected["shape"], expected["nonzeros"])
        assert_allclose(np.linalg.norm(A), expected["frobenius_norm"], rtol=1e-14, err_msg=name)
        assert np.allclose(A, A.conj().T, rtol=0, atol=1e-14) == expected["hermitian"], name
        if expected["hermitian"]:
            ends = [expected["eig_min"], expected["eig_max"]]
            assert_allclose(np.linalg.eigvalsh(A)[[0, -1]], ends, atol=1e-12, err_msg=name)
