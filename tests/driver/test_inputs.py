"""What `parerg.solve` accepts, and how it refuses the rest: on all ranks, naming the cause."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

import parerg
from parerg.parallel.runtime import MPI, PETSc
from tests.reference import (
    PROMISING,
    Exact,
    assert_promise,
    chain,
    check_promise,
    distribute,
    random_hermitian,
    random_overlap,
    slow_in_parallel,
)

pytestmark = pytest.mark.collective

H, S = random_hermitian(12), random_overlap(12)


def changed(matrix, i, j, value):
    copy = matrix.toarray().astype(np.result_type(value, float))
    copy[i, j] = value
    return copy


def untidy(matrix):
    """CSR with unsorted columns, and each entry in two halves."""
    rows = [np.tile(np.arange(a, b)[::-1], 2) for a, b in pairwise(matrix.indptr)]
    at = np.concatenate(rows)
    return sparse.csr_matrix((matrix.data[at] / 2, matrix.indices[at], 2 * matrix.indptr))


FORMS = {
    "array": lambda A, comm: A.toarray(),
    "fortran": lambda A, comm: np.asfortranarray(A.toarray()),
    "big endian": lambda A, comm: A.toarray().astype(">f8"),
    "complex type": lambda A, comm: A.astype(complex),
    "coo": lambda A, comm: A.tocoo(),
    "lil": lambda A, comm: A.tolil(),
    "sparse array": lambda A, comm: sparse.csc_array(A),
    "untidy": lambda A, comm: untidy(A),
    "rows": distribute,
    "own rows": lambda A, comm: A[np.array_split(range(12), comm.size)[comm.rank]],
    "uneven rows": lambda A, comm: A[: 12 if comm.rank == comm.size - 1 else 0],
    "one rank": lambda A, comm: A if comm.rank == comm.size - 1 else None,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form, comm):
    for pair in ((FORMS[form](H, comm), S), (H, FORMS[form](S, comm))):
        result = parerg.solve(*pair, electrons=9)
        assert_promise(result, Exact(H, S, electrons=9))
        assert result.density.local.dtype == float


@pytest.mark.parametrize("kind", ["aij", "baij", "dense"])
def test_petsc_mat(kind, comm):
    aij = distribute(H, comm).to_mat()
    mat = aij.convert(kind, PETSc.Mat())
    result = parerg.solve(mat, electrons=9)
    assert result.density.local.shape[0] == mat.getLocalSize()[0]
    mat.destroy(), aij.destroy()
    assert_promise(result, Exact(H, electrons=9))


def test_petsc_mats_that_cannot_be_read(comm):
    with pytest.raises(parerg.InputError, match="not assembled"):
        parerg.solve(PETSc.Mat(), electrons=1)
    aij = distribute(H, comm).to_mat()
    lazy = PETSc.Mat().createTranspose(aij)
    lazy.assemble()
    with pytest.raises(parerg.InputError, match="convert it to aij"):
        parerg.solve(lazy, electrons=1)
    if comm.size > 1:
        with pytest.raises(parerg.InputError, match="other ranks"):
            parerg.solve(aij, electrons=1, comm=MPI.COMM_SELF)
    lazy.destroy(), aij.destroy()


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float16, np.float32, np.complex64])
def test_narrow_types(dtype):
    result = parerg.solve(np.array([[0, 1], [1, 0]], dtype), electrons=2)
    assert result.band_energy == pytest.approx(-2, abs=1e-14)


def test_the_input_is_left_alone():
    given = untidy(H)
    before = [part.copy() for part in (given.data, given.indices, given.indptr)]
    result = parerg.solve(given, electrons=9)
    result.density.local.indices[:] = 0
    for old, new in zip(before, (given.data, given.indices, given.indptr), strict=True):
        np.testing.assert_array_equal(old, new)


@pytest.mark.parametrize(("size", "reported"), [(1e-13, False), (1e-6, True)])
@pytest.mark.parametrize("where", [(1, 2), (0, 11)])
def test_rounding_asymmetry_is_averaged(size, reported, where):
    A = changed(H, *where, H[where] + size)
    result = check_promise(A, electrons=9, tol=1e-12)
    assert any("adjoint" in line for line in result.warnings) == reported
    rho = result.gather(result.density)
    assert abs(rho - rho.T).max() < 1e-14


def test_rounding_in_the_imaginary_diagonal_leaves_a_real_problem():
    result = parerg.solve(changed(H, 3, 3, H[3, 3] + 1e-14j), electrons=9)
    assert result.density.local.dtype == float


BAD = [
    ({"H": changed(H, 10, 11, 7.0)}, r"H is not Hermitian: entry \(11, 12\) is 7 but entry \(12,"),
    ({"H": changed(H, 0, 11, 1e-3) + 1e6 * np.eye(12)}, "H is not Hermitian"),
    ({"H": sparse.tril(H)}, "only one triangle"),
    ({"H": changed(H, 5, 5, 1j)}, r"not Hermitian: entry \(6, 6\)"),
    ({"H": 1j * H}, "not Hermitian"),
    ({"H": changed(H, 11, 11, np.nan)}, r"not a finite number: entry \(12, 12\) is nan"),
    ({"H": changed(H, 0, 1, -np.inf)}, "not a finite number"),
    ({"H": changed(H, 0, 1, complex(0, np.nan))}, "not a finite number"),
    ({"H": 1e200 * H}, "too large"),
    ({"H": 1e-200 * H}, "other units"),
    ({"H": np.ones((3, 4))}, "not square"),
    ({"H": np.ones((2, 4))}, "not square|different"),
    ({"H": np.ones((0, 0))}, "no rows"),
    ({"H": np.ones(4)}, "shape"),
    ({"H": np.array([["a"]])}, "matrix of numbers"),
    ({"H": "H.mtx"}, "not str"),
    ({"H": [[0, 1], [1, 0]]}, "NumPy array, not list"),
    ({"H": None}, "H is missing"),
    ({"H": []}, "H is missing"),
    ({"H": [H, chain(5)]}, "H of channel 2 has 5 rows"),
    ({"S": chain(5)}, "overlap has 5 rows, but H has 12"),
    ({"S": [S, S]}, "2 matrices, but H has 1"),
    ({"S": changed(S, 2, 3, 0.9)}, "overlap is not Hermitian"),
    ({"S": changed(S, 9, 9, 0.0)}, r"not positive definite: entry \(10, 10\) is 0"),
    ({"S": changed(S, 9, 9, np.nan)}, "overlap has an entry"),
    ({"observables": {"x": sparse.triu(H)}}, "observable 'x' is not Hermitian"),
    ({"observables": {"x": None}}, "observable 'x' is missing"),
    ({"observables": [H]}, "dictionary"),
    ({"pattern": chain(5)}, "pattern has 5 rows"),
    ({"electrons": None}, "give one of"),
    ({"mu": 0.0}, "not electrons and mu"),
    ({"electrons": 24.001}, "do not fit.* at most 24"),
    ({"electrons": 13, "spin_degeneracy": 1}, "at most 12"),
    ({"electrons": -1}, "not negative"),
    ({"electrons": np.nan}, "electrons must be finite"),
    ({"electrons": "9"}, "must be a number"),
    ({"electrons": 10**400}, "electrons must be finite"),
    ({"electrons": None, "filling": 1.5}, "filling must be from 0"),
    ({"electrons": None, "mu": np.inf}, "mu must be finite"),
    ({"spin_degeneracy": 0}, "spin degeneracy must be positive"),
    ({"weights": [1, 1]}, "2 weights for 1"),
    ({"weights": [-1]}, "weight must be positive"),
    ({"kT": -0.1}, "kT must be"),
    ({"tol": 0}, "tol must be at least 1e-12"),
    ({"tol": 1e-13}, "tol must be at least 1e-12"),
    ({"tol": 1}, "below 1"),
    ({"states": 13}, "only 12 rows"),
    ({"states": 1.5}, "integer"),
    ({"method": "lanczos"}, "method must be one of"),
    ({"beta0": 5}, "beta0 belongs to the methods"),
    ({"method": "erg", "cut": "small"}, "cut must be a number"),
    ({"method": "erg", "beta0": np.nan}, "beta0 must be a number"),
    ({"units": 1}, "units must be a name"),
    ({"comm": "world"}, "communicator"),
]


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_input(change, message, comm):
    if comm.size == 2 and getattr(change.get("H"), "shape", None) == (2, 4):
        message = "not Hermitian"  # Two ranks with two rows each do make a square.
        change = {"H": np.triu(change["H"])}
    with pytest.raises(parerg.InputError, match=message) as caught:
        parerg.solve(**{"H": H, "electrons": 9, **change})
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": H + 1e-6 * S}, "different matrices"),
        ({"H": chain(5)}, "different number of columns"),
        ({"H": [H, H]}, "different numbers of matrices"),
        ({"H": "H.mtx"}, "not str"),
        ({"electrons": 8}, "different options"),
        ({"electrons": -1}, "not negative"),
    ],
)
def test_a_fault_on_the_last_rank_only(change, message, comm):
    if comm.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(parerg.InputError, match=message):
        parerg.solve(**{"H": H, "electrons": 9, **(change if comm.rank == comm.size - 1 else {})})


def test_copies_may_differ_by_rounding(comm):
    result = parerg.solve(H * (1 + comm.rank * 1e-15), electrons=9)
    assert_promise(result, Exact(H, electrons=9))


def test_a_full_band_of_weights_that_do_not_add_up_exactly():
    check_promise([H] * 10, weights=[0.1] * 10, electrons=24)


def test_a_loose_tolerance_gets_the_loosest_promise():
    result = parerg.solve(chain(400, 0.5), filling=0.4, tol=0.5, method="folded")
    assert result.error_estimate <= 1e-4 * 2 * 400 * 2.3


def dependent(n, gap):
    """A chain in a basis whose functions 0 and 1 are nearly the same: B* H B, B* B."""
    B = sparse.lil_matrix(sparse.identity(n))
    B[0, 1], B[1, 1] = 1, np.sqrt(gap)
    return sparse.csr_matrix(B.T @ chain(n, 0.5) @ B), sparse.csr_matrix(B.T @ B)


@pytest.mark.parametrize("method", [*PROMISING, "auto"])
class TestOverlap:
    @pytest.mark.parametrize("coupling", [0.5002, 3.0])
    def test_not_positive_definite(self, coupling, method):
        overlap = sparse.diags([coupling, 1, coupling], [-1, 0, 1], shape=(400, 400))
        with pytest.raises(parerg.InputError, match="overlap is not positive definite"):
            parerg.solve(chain(400), overlap, filling=0.5, method=method)

    @pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10, 1e-13, 1e-16, 0])
    @slow_in_parallel
    def test_nearly_singular(self, gap, method):
        """The spectrum is the chain's in any basis."""
        exact = Exact(chain(400, 0.5), filling=0.4)
        try:
            result = parerg.solve(*dependent(400, gap), filling=0.4, method=method)
        except parerg.AccuracyError as error:
            assert gap < 1e-4
            assert "condition number" in str(error)
        else:
            assert gap > 1e-16
            error = abs(result.band_energy - exact.band_energy)
            assert error <= result.error_estimate <= 1e-8 * exact.capacity * exact.half_width
            assert result.mu == pytest.approx(exact.mu, abs=exact.lumo - exact.homo)
