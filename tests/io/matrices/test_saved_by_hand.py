"""Tables of text, .npy and .mat, and CP2K's triplets."""

import io

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from parerg.io.matrices import matlab_export, read_matrices, read_matrix
from tests.io.matrices import samples
from tests.io.matrices.samples import HEADERLESS, general, hermitian, whole
from tests.io.matrices.test_text import FORMS, SPELLINGS

collective = pytest.mark.collective


def saved(A, **options):
    stream = io.StringIO()
    np.savetxt(stream, A, **options)
    return stream.getvalue()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", HEADERLESS)
@collective
def test_triplets_whole_or_as_either_triangle(name, is_complex, read):
    A, H = general(is_complex=is_complex), hermitian(is_complex=is_complex)
    A[0, 0] = H[0, 0] = 1.5
    assert_array_equal(read(HEADERLESS[name](A)), A)
    for triangle in np.triu(H), np.tril(H):
        assert_array_equal(read(HEADERLESS[name](triangle)), H)


def test_forms_and_spellings_of_triplets(read):
    A = general(is_complex=True)
    for form, change in FORMS.items():
        assert_array_equal(read(change(samples.triplets(A))), A, form)
    for spelling, number in SPELLINGS.items():
        assert_array_equal(read(samples.triplets(A, number)), A, spelling)


@pytest.mark.parametrize("delimiter", [" ", ",", ", ", ";", "\t"])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 9])
def test_what_savetxt_writes(n, delimiter, read):
    for A in hermitian(n), hermitian(n, is_complex=True):
        assert_array_equal(read(saved(A, delimiter=delimiter, header="H, in eV")), A)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("labels", ["", "row,col,value\n", 'A title,,\n"i","j","H_1"\n'])
def test_triplets_of_integers_with_commas(base, labels, read):
    """From 0 they begin as PEXSI's text does."""
    C = sparse.coo_matrix(np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1))
    table = np.column_stack([C.row + base, C.col + base, C.data])
    assert_array_equal(read(labels + saved(table, fmt="%d", delimiter=",")), C.toarray())
    assert_array_equal(read(saved(table, fmt="%d")), C.toarray())
    assert_array_equal(read(saved(table, fmt='"%d"', delimiter=",")), C.toarray())


@pytest.mark.parametrize("n", [2, 5])
def test_a_dense_matrix_of_integers(n, read):
    for A in np.ones((n, n)) + np.eye(n), np.eye(n, k=n - 1) + np.eye(n, k=1 - n):
        assert_array_equal(read(saved(A, fmt="%d")), A)


@collective
def test_a_row_that_is_longer_than_the_head(read):
    A = hermitian(5)
    assert_array_equal(read(saved(A, fmt="%.20000f")), A)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("2 1 0\n1 2 1\n0 1 2\n", "may be a dense matrix or triplets"),
        ("1 1 0,5\n1 2 1,5\n2 1 1,5\n2 2 0,5\n", "decimal comma"),
        ("1;1;0,5\n1;2;1,5\n2;1;1,5\n2;2;0,5\n", "decimal comma"),
        ("0,5 1,5\n1,5 0,5\n", "decimal comma"),
        (",row,col,value\n0,1,1,0.5\n1,2,2,0.5\n", "without its index"),
        ("1 1 0.5\n1 2 0.5\n2 2\n2 1 0.5\n", "line 3: a missing column"),
        ("1 1 0.5\n1.5 2 0.5\n", "line 2: the index 1.5 is not a whole number"),
        ("nan 1 0.5\n1 2 0.5\n2 1 0.5\n", "line 1: 'nan' is not a finite"),
        ("1,,0.5\n1,2,0.5\n", "format is not known"),
        ('"1","1","0,5"\n"2","2","0,5"\n', "is not a number"),
        ("1 2\n2 3\n3 4\n", "line 3: the table has 2 columns and more rows"),
        ("1 2 3 4 5\n2 3 4 5 6\n", "not square but 2 x 5"),
        ("1 1 1.5\n2000000000 1 1.5\n", "use more nodes"),
        (samples.cp2k_binary(np.eye(3))[:-3], "cut off inside a record"),
        (samples.cp2k_binary(np.eye(3))[:-1] + b"\1", "record 3 is damaged"),
        (samples.npy(np.ones(3)), "the shape (3,)"),
        (samples.npy(np.ones((2, 3))), "not square but 2 x 3"),
        (samples.npy(np.array([[None]])), "the type object"),
        (samples.npy(np.eye(2)).replace(b"(2, 2), }    ", b"(9999,9999),}"), "more than a file"),
    ],
)
@collective
def test_what_is_ambiguous_or_damaged_is_refused(content, cause, refusal):
    assert cause in refusal(content)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<c8"])
@collective
def test_a_stack_gives_channels(order, dtype, put, comm):
    stack = np.array([general(4, seed=seed) for seed in range(3)], dtype, order=order)
    found = read_matrices(put(samples.npy(stack)), comm)
    assert_array_equal([whole(matrix.rows) for matrix in found], stack)


@collective
def test_the_names_of_cp2k_tell_the_spin_and_the_overlap(put, comm, refusal):
    H, S = hermitian(), hermitian(seed=1)
    put(samples.cp2k_text(S), "w-S_SPIN_1_K_2-1_0.csr")
    up = put(samples.triplets(H), "w-KS_SPIN_1_K_2-1_0.csr")
    found = read_matrix(up, comm)
    assert (found.units, found.spin_degeneracy) == ("Hartree", None)
    down = put(samples.cp2k_binary(H), "w-KS_SPIN_2_K_2-1_0.csr")
    for spin, found in enumerate([read_matrix(up, comm), read_matrix(down, comm)], 1):
        assert (found.spin, found.spin_degeneracy) == (spin, 1)
        assert_array_equal(whole(found.overlap), S)
    assert "only in the log" in refusal(samples.cp2k_text(H), "w-KS_SPIN_1_R_2-1_0.csr")


@collective
def test_matlab_pages_with_a_sparse_overlap(put, comm):
    H, S = [general(4, True, seed) for seed in range(2)], general(4, seed=2)
    content = samples.mat(H=np.dstack(H), S=sparse.csc_matrix(S), other=np.eye(2), note="text")
    found = read_matrices(put(content), comm)
    assert_array_equal([whole(matrix.rows) for matrix in found], H)
    assert_array_equal(whole(found[1].overlap), S)


@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
@collective
def test_matlab_7_3(is_sparse, read):
    A, stream = general(4, True), io.BytesIO()
    C, pair = sparse.csc_matrix(A), [("real", float), ("imag", float)]
    with h5py.File(stream, "w", userblock_size=512) as file:
        file["t"] = [[2.7]]
        if is_sparse:
            file["A/data"], file["A/ir"], file["A/jc"] = C.data.view(pair), C.indices, C.indptr
            file["A"].attrs["MATLAB_sparse"] = 4
        else:
            file["A"] = A.T.copy().view(pair)
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    assert_array_equal(read(header + stream.getvalue()[128:]), A)


@pytest.mark.slow
def test_matlab_refusals(refusal):
    assert "several matrices (A, B)" in refusal(samples.mat(A=np.eye(2), B=np.eye(2)))
    assert "no square matrix" in refusal(samples.mat(v=np.ones(3)))
    assert "is it damaged?" in refusal(samples.mat(A=np.eye(9))[:300])


def test_a_sparse_matlab_matrix_may_come_as_coo():
    """SciPy 1.15 and 1.16 return that form."""
    found = matlab_export.entries("H", sparse.coo_matrix([[0, 2.0], [0, 0]]))
    assert [found[f"H_{part}"].tolist() for part in ("row", "column", "value")] == [[0], [1], [2]]
