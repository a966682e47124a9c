import gzip
import resource
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from parerg.errors import InputError, ParergError
from parerg.io.hdf5 import write_state
from parerg.io.matrices import output, output_format, read_matrix, write_matrix
from parerg.io.matrices.formats import WRITERS
from parerg.linalg.rows import Rows
from parerg.methods.contract import State
from parerg.parallel.runtime import MPI, PETSc
from tests.io.matrices import samples
from tests.io.matrices.samples import divided, general, whole

pytestmark = pytest.mark.collective


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(output, "BATCH", 5)


@pytest.mark.parametrize("format", WRITERS)
def test_every_bit_comes_back(format, folder, comm):
    extremes = np.array([[5e-324, 1.7976931348623157e308], [-1e22, 0.1]])
    for A in (general() / 3, general(is_complex=True) / 7, extremes, np.array([[2.0]])):
        write_matrix(folder / "out", divided(A, comm), format=format)
        assert_array_equal(whole(read_matrix(folder / "out", comm).rows), A, strict=True)
    assert [path.name for path in folder.iterdir()] == ["out"]


@pytest.mark.parametrize("format", WRITERS)
def test_the_division_of_rows_does_not_show(format, folder, comm):
    A = sparse.csr_matrix(general())
    write_matrix(folder / "even", divided(A, comm), format=format)
    last = Rows.from_local(A if comm.rank == comm.size - 1 else A[:0], comm)
    write_matrix(folder / "last", last, format=format)
    assert_array_equal(whole(read_matrix(folder / "last", comm).rows), general())
    assert format == "h5" or (folder / "even").read_bytes() == (folder / "last").read_bytes()


def test_other_programs_read_the_files(folder, comm):
    A = general(is_complex=True) / 3
    for name in ("A.mtx", "A.mtx.gz", "A.mtx.bz2", "A.npz", "A.h5", "A.csc"):
        write_matrix(folder / name, divided(A, comm), electrons=6, units="eV")
    write_matrix(folder / "A.pexsi", divided(A, comm), format="pexsi-binary")
    for name in ("A.mtx", "A.mtx.gz", "A.mtx.bz2"):
        assert_array_equal(scipy.io.mmread(str(folder / name)).toarray(), A)
    assert_array_equal(sparse.load_npz(folder / "A.npz").toarray(), A)
    assert (folder / "A.csc").read_bytes() == samples.elsi(A)
    assert (folder / "A.pexsi").read_bytes() == samples.pexsi_binary(A)
    with h5py.File(folder / "A.h5", locking=False) as file:
        arrays = file["values"][:], file["columns"][:], np.append(0, np.cumsum(file["counts"]))
    assert_array_equal(sparse.csr_matrix(arrays, shape=A.shape).toarray(), A)


def test_petsc_loads_the_file(folder, comm):
    write_matrix(folder / "A.petsc", divided(general(), comm))
    viewer = PETSc.Viewer().createBinary(str(folder / "A.petsc"), "r", comm=comm)
    mat = PETSc.Mat().create(comm).load(viewer)
    assert_array_equal(whole(Rows.from_mat(mat)), general())
    mat.destroy()
    viewer.destroy()


@pytest.mark.parametrize("name", ["A.mtx.xz", "A.h5"])
def test_notes_come_back_as_text(name, folder, comm):
    notes = {"electrons": 3.5, "units": 'e"V" % 1 \xc5', "spin_degeneracy": 1}
    write_matrix(folder / name, divided(general(), comm), **notes)
    assert read_matrix(folder / name, comm).notes() == notes
    for bad in ({"units": "eV\n1 1 1"}, {"electrons": float("nan")}):
        with pytest.raises(InputError, match="cannot be"):
            write_matrix(folder / name, divided(general(), comm), **bad)


def test_the_first_version_of_the_hdf5_file_stays_readable(comm):
    found = read_matrix(Path(__file__).with_name("matrix-v1.h5"), comm)
    assert_array_equal(whole(found.rows), [[2, -1j, 0], [1j, 0, 0], [0, 0, 0.5]])
    assert found.notes() == {"electrons": 2, "units": "eV"}


def test_hdf5_compressed_damaged_and_foreign(folder, comm, read, refusal):
    write_matrix(folder / "A.h5", divided(general(), comm))
    content = (folder / "A.h5").read_bytes()
    assert_array_equal(read(gzip.compress(content)), general())
    value = general()[general() != 0][:3].tobytes()
    assert "checksum" in refusal(content.replace(value, bytes(24)))
    assert "cut off" in refusal(content[:-10])
    arrays = {"counts": np.ones(1, int), "columns": np.full(1, 9), "values": np.ones(1)}
    for kind, version, cause in (("result", 1, "result file"), ("matrix", 2, "newer parerg")):
        write_state(folder / "B.h5", State({}, arrays), comm, kind, version)
        assert cause in refusal((folder / "B.h5").read_bytes())
    write_state(folder / "B.h5", State({}, arrays), comm, "matrix", 1)
    assert "index 9 is outside" in refusal((folder / "B.h5").read_bytes())


@pytest.mark.parametrize("format", WRITERS)
def test_a_write_that_fails_leaves_the_old_file(format, put, comm):
    path, rows = put("old", "out"), divided(general(40), comm)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(ParergError, match=r"cannot write .* too large"):
            write_matrix(path, rows, format=format)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    comm.barrier()
    assert [(file.name, file.read_text()) for file in path.parent.iterdir()] == [("out", "old")]


def test_a_sub_communicator_reads_and_writes_alone(folder, comm):
    A, path = general(seed=comm.rank), folder / f"{comm.rank}.mtx"
    write_matrix(path, divided(A, MPI.COMM_SELF))
    assert_array_equal(whole(read_matrix(path, MPI.COMM_SELF).rows), A)


def test_names_and_formats():
    assert [output_format(name) for name in ("a.b.MTX.GZ", "a.hdf5")] == ["mtx", "h5"]
    for arguments in (["a.txt"], ["a.gz"], ["a.h5.gz"], ["a.mtx", "csv"]):
        with pytest.raises(InputError):
            output_format(*arguments)
