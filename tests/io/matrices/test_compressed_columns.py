"""ELSI, PEXSI, PETSc and SciPy: the formats with pointers, indices and values."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from parerg.io.matrices import read_matrix
from parerg.parallel.runtime import PETSc
from tests.io.matrices import samples
from tests.io.matrices.samples import divided, general, hermitian, whole

pytestmark = pytest.mark.collective


def changed(content, offset, dtype, value):
    new = np.array(value, dtype).tobytes()
    return content[:offset] + new + content[offset + len(new) :]


def archive(**arrays):
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def test_elsi_has_an_electron_count(put, comm):
    for stored, expected in ((6, 6), (-910910, None), (0, None)):
        path = put(samples.elsi(general(), electrons=stored))
        assert read_matrix(path, comm).electrons == expected


@pytest.mark.parametrize("write", [samples.pexsi_text, samples.pexsi_binary])
def test_pexsi_mirrors_a_lone_triangle(write, read):
    A = hermitian(is_complex=True)
    assert_array_equal(read(write(np.tril(A))), A)
    assert_array_equal(read(write(np.triu(A))), A)


def test_pexsi_text_ignores_line_breaks(read):
    words = samples.pexsi_text(general()).split()
    assert_array_equal(read(" ".join(words)), general())
    assert_array_equal(read("\n".join(words)), general())


def test_pexsi_text_with_the_older_header(read):
    for A in (general(), np.diag([1.0, 2, 3]), np.array([[1.0]])):
        assert_array_equal(read(samples.pexsi_text(A, header="{n} {nnz}")), A)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2 2 2 0\n0 1 2\n0 1\n1. 1.", "line 2: the pointer 0 suggests 0-based"),
        ("2 2 2 0\n1 2 3\n1 3\n1. 1.", "line 3: the index 3 is outside"),
        ("2 2 2 0\n1 2 3\n1 2\n1. 1. 1.", "it has 3 values, but 2 real entries or 4"),
        ("2 2 2 0\n1 2 2\n1 2\n1. 1.", "the pointers cover 1 of the 2 entries"),
        ("3 3 2 0\n1 3 2 3\n1 2\n1. 1.", "pointer 3 goes backwards"),
    ],
)
def test_pexsi_text_refusals(content, message, refusal):
    assert refusal(content).startswith(message)


def test_damaged_binary_files(refusal):
    elsi, pexsi, petsc = (samples.BINARY[k](general()) for k in ("elsi", "pexsi binary", "petsc"))
    assert "too long" in refusal(elsi + b"\0")
    assert "neither 0 (real) nor 1" in refusal(changed(elsi, 16, "<i8", 2))
    assert "the first pointer is 0, not 1" in refusal(changed(elsi, 128, "<i8", 0))
    assert "pointer 6 goes backwards" in refusal(changed(elsi, 128 + 5 * 8, "<i8", 2**32 + 20))
    assert "the index 8 is outside" in refusal(changed(elsi, 128 + 7 * 8, "<i4", 8))
    assert "but the header has" in refusal(changed(pexsi, 4 * 11, "<i4", 1))
    assert "goes backwards" in refusal(changed(petsc, 16, ">i4", -1))
    wide = samples.petsc(general(), ">i8")
    assert "index 4294967296 is outside" in refusal(changed(wide, 8 * 11, ">i8", 2**32))


def test_petsc_as_petsc_writes_it(folder, comm):
    mat = divided(general(), comm).to_mat()
    vector = mat.createVecLeft()
    viewer = PETSc.Viewer().createBinary(str(folder / "A"), "w", comm=comm)
    mat.view(viewer)
    vector.view(viewer)
    for item in (viewer, vector, mat):
        item.destroy()
    comm.barrier()
    assert_array_equal(whole(read_matrix(folder / "A", comm).rows), general())


def test_petsc_files_that_are_not_read(refusal):
    content, entries = samples.petsc(general()), np.count_nonzero(general())
    assert "several matrices" in refusal(content + content)
    assert "single precision" in refusal(content[: -4 * entries])


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32, np.complex64])
def test_npz_of_other_types(dtype, read):
    A = (general() * 8).astype(dtype)
    assert_array_equal(read(samples.npz(A)), A)


def test_npz_with_oblong_blocks_and_padded_diagonals(read):
    banded = sparse.dia_matrix((np.arange(1.0, 19).reshape(2, 9), [-2, 1]), shape=(6, 6))
    for A in (sparse.bsr_matrix(general(6), blocksize=(2, 3)), banded):
        stream = io.BytesIO()
        sparse.save_npz(stream, A)
        assert_array_equal(read(stream.getvalue()), A.toarray())


def test_npz_with_unsorted_and_repeated_columns(read):
    arrays = {"indptr": [0, 3, 3], "indices": [1, 0, 1], "data": [1.0, 2, 4]}
    assert_array_equal(read(archive(format="csr", shape=[2, 2], **arrays)), [[2, 5], [0, 0]])


def test_npz_refusals(refusal):
    assert "save_npz did not write it" in refusal(archive(H=general()))
    pickled = np.array([None], object)
    assert "wrong shape or type" in refusal(archive(format="csr", shape=[1, 1], data=pickled))
    content = samples.npz(general(), compressed=False)
    value = content.rindex(general()[general() != 0][:3].tobytes())
    assert "damaged" in refusal(changed(content, value, "<f8", 0.123))
