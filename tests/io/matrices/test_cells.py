"""Wannier90, DFTB+ and SIESTA: the formats with lattice vectors, k-points or spins."""

import gzip
import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigvalsh

from parerg.errors import InputError
from parerg.io.matrices import read_matrices, read_matrix, siesta
from parerg.models import Tiling
from tests.conftest import ROOT
from tests.io.matrices import samples
from tests.io.matrices.samples import general, hermitian, records, whole

pytestmark = pytest.mark.collective
T = general(2, is_complex=True, seed=1)
BLOCKS = {(-1, 0, 0): T.conj().T, (0, 0, 0): hermitian(2, True), (1, 0, 0): T}
RING = Tiling((5, 1, 1))


def ring(blocks, length=5):
    return sum(np.kron(np.roll(np.eye(length), R[0], axis=1), M) for R, M in blocks.items())


def test_a_hopping_goes_from_m_at_home_to_n_in_cell_R(read):
    assert_array_equal(read(samples.hr(BLOCKS, degeneracies=[4, 1, 2]), RING), ring(BLOCKS))
    assert_array_equal(read(samples.hr_sparse(BLOCKS), RING), ring(BLOCKS))


@pytest.mark.parametrize("count", [1, 7, 15, 16])
def test_degeneracies_are_not_taken_for_hoppings(count, read):
    blocks = {(k, 0, 0): np.array([[k + 1.0]]) for k in range(count)}
    assert_array_equal(read(samples.hr(blocks, degeneracies=[3] * count), RING), ring(blocks))


@pytest.mark.parametrize("spare", [" 1", " 1 1 1 1", " 0 0"])
def test_the_rest_of_the_last_line_of_degeneracies_is_skipped(spare, read):
    lines = samples.hr(BLOCKS, degeneracies=[4, 1, 2]).splitlines()
    lines[3] += spare
    assert_array_equal(read("\n".join(lines), RING), ring(BLOCKS))


@pytest.mark.parametrize(
    "content", ["-1.5\n0.25\n-0.75\n0.125\n", "4\n3\n2\n1\n", "x\n2\n2\n1 1 0.5\n", "2\n1 1 .5\n"]
)
def test_other_numbers_are_not_blamed_on_a_program(content, refusal):
    assert refusal(content).startswith("its format is not known")


@pytest.mark.parametrize("title", ["", "3", "12 written today", "! remark", "T", "two\nlines"])
def test_any_title(title, read):
    content = title + "\n" + samples.hr(BLOCKS).partition("\n")[2]
    assert_array_equal(read(content, RING), ring(BLOCKS))


def test_variants_of_the_hoppings(read):
    lines = samples.hr(BLOCKS).splitlines()
    n_fastest = lines[:4] + [lines[4 + 4 * k + i] for k in range(3) for i in (0, 2, 1, 3)]
    assert_array_equal(read("\n".join(n_fastest), RING), ring(BLOCKS))
    real = lines[:4] + [line[:-12] for line in lines[4:]]
    assert_array_equal(read("\n".join(real), RING), ring(BLOCKS).real)
    with_vector_count = samples.hr_sparse(BLOCKS).replace("orbitals\n", "orbitals\n3\n")
    assert_array_equal(read(with_vector_count, RING), ring(BLOCKS))
    assert read(samples.hr({(0, 0, 0): [[-1234.5 + 12345.5j]]})) == -1234.5 + 12345.5j


def test_hr_refusals(refusal):
    lines = samples.hr(BLOCKS).splitlines()

    def with_line(number, line):
        return refusal("\n".join([*lines[: number - 1], line, *lines[number:]]))

    assert with_line(4, "1 1").startswith("line 5: the hoppings begin after 2 degeneracies")
    assert with_line(4, "1 0 1").startswith("line 4: the degeneracy 0 is outside")
    assert with_line(9, "0 0 0 0 1 1. 0.").startswith("line 9: the orbital index 0 suggests 0-b")
    assert with_line(12, "1 0 0 2 2 1. 0.").startswith("line 12: the lattice vector changes")


def test_wsvec_beside_the_file_shares_out_the_hoppings(put, comm):
    def images(R, m, n):
        return [(0, 0, 0), (-3 * R[0], 0, 0)] if R[0] and m != n else [(0, 0, 0)]

    half = {R: M * (1 - np.eye(2)) / 2 * abs(R[0]) for R, M in BLOCKS.items()}
    moved = {(-2 * R[0], 0, 0): M for R, M in half.items()}
    wsvec = put(gzip.compress(samples.wsvec(BLOCKS, images).encode()), "a_wsvec.dat.gz")
    path = put(samples.hr(BLOCKS, degeneracies=[2, 1, 2]), "a_hr.dat")
    found = read_matrix(path, comm, RING)
    assert_array_equal(whole(found.rows), ring(BLOCKS) - ring(half) + ring(moved))
    assert (found.files, found.units) == ((path, wsvec), "eV")


def test_wsvec_is_not_applied_twice(put, comm):
    wsvec = samples.wsvec({(0, 0, 0): T}, lambda R, m, n: [(1, 0, 0)])
    put(wsvec.replace("\n", "  write_ndegen_applied=.true.\n", 1), "a_wsvec.dat")
    found = read_matrix(put(samples.hr(BLOCKS), "a_hr.dat"), comm, RING)
    assert_array_equal(whole(found.rows), ring(BLOCKS))


def test_the_input_of_wannier90_tells_the_spinors_and_the_lattice(put, comm):
    path = put(samples.hr(BLOCKS), "a_hr.dat")
    cell = "begin unit_cell_cart\n2 0 0\n1 3 0\n0 0 9\nend unit_cell_cart\n"
    for lines, degeneracy, assumed in (
        ("num_wann = 3\nspinors = .true.", None, ("no spinors",)),  # It is of another run.
        ("num_wann 2\n! spinors = .true.", None, ()),
        ("NUM_WANN : 2\n  spinors=T", 1, ()),
    ):
        put(cell + lines, "a.win")
        found = read_matrix(path, comm)
        assert (found.spin_degeneracy, found.assumed) == (degeneracy, assumed)
    assert found.geometry.lattice[1].tolist() == [1, 3, 0]


def test_a_faulty_wsvec_is_named(put, refusal):
    good = samples.wsvec(BLOCKS)
    for content, cause in (
        (samples.wsvec({(0, 0, 0): T}), "nowhere"),
        (good + good.partition("\n")[2], "more than once"),
        (good[:-16], "line 36: 0 vectors follow, not 1"),
        (good[:-22], "line 35: the count"),
        (good + "0 0", "line 38: a missing column"),
    ):
        wsvec = put(content, "a_wsvec.dat")
        message = refusal(samples.hr(BLOCKS), "a_hr.dat")
        assert message.startswith(f"{wsvec}: ")
        assert cause in message


def test_dftb_k_points(put, comm):
    matrices = [hermitian(3, True, seed) for seed in range(3)]
    path = put(samples.dftb_square(matrices[0], more=matrices[1:]))
    assert_array_equal([whole(found.rows) for found in read_matrices(path, comm)], matrices)
    with pytest.raises(InputError, match="holds 3 matrices"):
        read_matrix(path, comm)


@pytest.mark.parametrize("both_ways", [True, False])
def test_dftb_periodic_images(both_ways, read):
    A, own, other = hermitian(3), np.array([[1, 2], [3, 4.0]]), np.array([[5], [6.0]])
    images = [(0, 0, (1, 0, 0), own), (0, 1, (1, 0, 0), other)]
    images += [(0, 0, (-1, 0, 0), own.T)] * both_ways
    hop = np.block([[own, other], [np.zeros((1, 3))]])
    expected = ring({(0,): A, (1,): hop, (-1,): hop.T})
    assert_array_equal(read(samples.dftb_sparse(A, sizes=(2, 1), images=images), RING), expected)


def test_dftb_says_that_it_doubles_a_spin_and_warns_of_an_old_release(put, comm):
    path = put(samples.dftb_square(hermitian(3)), "hamsqr2.dat")
    for version, count in (14, 0), (5, 1):
        put(f"ParserOptions {{\n  ParserVersion = {version}\n}}", "dftb_pin.hsd")
        found = read_matrix(path, comm)
        assert "H / 2" in found.assumed[0] and len(found.warnings) == count


def test_dftb_imaginary_part_is_not_ignored(put, refusal, comm):
    content = samples.dftb_sparse(hermitian())
    put(content, "hamimag1.dat")
    assert "imaginary part" in refusal(content, "hamreal1.dat")
    put(samples.dftb_sparse(0 * hermitian()), "hamimag1.dat")
    assert_array_equal(whole(read_matrix(put(content, "hamreal1.dat"), comm).rows), hermitian())


def sisl_model(spin):
    """A random chain with two atoms in a cell, which sisl writes and diagonalises."""
    sisl = pytest.importorskip("sisl")
    lattice = sisl.Lattice([2, 9, 9], nsc=[3, 1, 1])
    geometry = sisl.Geometry([[0, 0, 0], [1, 0, 0]], sisl.Atom(1, R=3.5), lattice)
    H, rng = sisl.Hamiltonian(geometry, spin=spin, orthogonal=False), np.random.default_rng(0)
    for i, j in itertools.product(range(2), range(6)):
        H[i, j] = [*rng.normal(size=H.shape[2] - 1), 1 if i == j else rng.uniform(0, 0.1)]
    return (H + H.transpose(conjugate=True)) * 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spin", "kind"),
    [
        ("unpolarized", "TSHS"),
        ("polarized", "HSX"),
        ("non-colinear", "HSX"),
        ("spin-orbit", "TSHS"),
    ],
)
def test_siesta_spins_agree_with_the_bands_of_sisl(spin, kind, folder, put, comm):
    with warnings.catch_warnings(action="ignore"):
        H = sisl_model(spin)
        H.write(folder / f"{comm.rank}.{kind}")
        spins = [{"spin": 0}, {"spin": 1}] if spin == "polarized" else [{}]
        bands = [np.sort([H.eigh([k / 5, 0, 0], **s) for k in range(5)], None) for s in spins]
    content = (folder / f"{comm.rank}.{kind}").read_bytes()
    found = read_matrices(put(gzip.compress(content)), comm, RING)
    for matrix, expected in zip(found, bands, strict=True):
        assert_allclose(eigvalsh(whole(matrix.rows), whole(matrix.overlap)), expected, atol=1e-11)
        assert matrix.spin_degeneracy == (None if spin == "unpolarized" else 1)
        assert matrix.electrons is None


def old_hsx(true):
    """SIESTA 4's file of a dimer at Gamma, with a hopping of -1 Ry and two electrons."""

    def reals(kind, *values):
        return np.array(values, kind).view("<i4").tolist()

    label = np.frombuffer(b"H".ljust(20), "<i4").tolist()
    return records(
        *([2, 2, 1, 4], [true], [2, 2], [1, 2], [1, 2]),
        *(reals("<f4", *row) for row in ([0, -1], [-1, 0], [1, 0], [0, 1])),
        reals("<f8", 2, 0.002),
        *(reals("<f4", 0, 0, 0, 1.4, 0, 0), reals("<f4", -1.4, 0, 0, 0, 0, 0)),
        *([1], [*label, *reals("<f8", 1), 1], [1, 0, 1], [2], [1, 1], [1, 1, 2, 1]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("true", [1, -1])
def test_siesta_4_has_a_count(true, put, comm):
    pytest.importorskip("sisl")
    found = read_matrix(put(old_hsx(true)), comm, Tiling((2, 1, 1)))
    assert found.electrons == 4
    assert eigvalsh(whole(found.rows))[0] == pytest.approx(-13.605693)


@pytest.mark.slow
def test_intel_writes_true_as_minus_one(put, comm):
    pytest.importorskip("sisl")
    gnu = gzip.decompress((ROOT / "tests/producers/siesta/none.HSX.gz").read_bytes())
    assert gnu[12:24] == records([1])
    intel = read_matrix(put(gnu[:12] + records([-1]) + gnu[24:]), comm)
    assert_array_equal(whole(intel.rows), whole(read_matrix(put(gnu), comm).rows))
    assert (intel.recorded.kmesh, intel.recorded.kT) == ((5, 1, 1), pytest.approx(0.1))
    assert intel.geometry.species == ("H",) * 3
    assert intel.geometry.positions[1] / 0.529177 == pytest.approx([2.5, 0.7, 0], abs=1e-5)


def test_siesta_refusals(refusal, monkeypatch):
    content = records([1], [1] * 5, [1] * 5)
    assert "cut off" in refusal(content[:-2])
    assert "cannot hold" in refusal(records([1], [1, 1, 1, 1, 2**30], [1] * 5))
    assert "cannot hold" in refusal(records([1], [1], [1, 1, 1, 1, 999, 999, 999]))
    monkeypatch.setattr(siesta, "find_spec", lambda name: None)
    assert "pip install" in refusal(content)


@pytest.mark.slow
def test_sisl_cannot_take_the_run_down(refusal):
    pytest.importorskip("sisl")
    assert refusal(records([1], [1] * 5, [-1] * 5)).startswith("sisl cannot read it")
