"""The formats with atoms: ABACUS, DeepH, DeePTB, FHI-aims, SIESTA's nc and Wannier90's tb.dat."""

import gzip
import io
import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parerg.errors import InputError
from parerg.io.matrices import deeph, read_matrices, read_matrix
from parerg.io.matrices.matrix import Recorded
from parerg.models import Tiling
from tests.io.matrices import samples
from tests.io.matrices.samples import general, hermitian, whole
from tests.io.matrices.test_cells import RING, ring

pytestmark = pytest.mark.collective
both_layouts = pytest.mark.parametrize("packed", [False, True])
both_headers = pytest.mark.parametrize("new", [False, True])


def chain(n, is_complex=False, seed=0):
    T = general(n, is_complex, seed + 1)
    return {(-1, 0, 0): T.conj().T, (0, 0, 0): hermitian(n, is_complex, seed), (1, 0, 0): T}


H, S, SIZES = chain(6), chain(6, seed=5), (3, 1, 2)
RYDBERG, BOHR = 13.605693123, 0.529177211


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(deeph, "BATCH", 2)


@both_headers
@pytest.mark.parametrize("is_complex", [False, True])
def test_abacus_couples_home_to_cell_R(new, is_complex, put, comm):
    blocks = {(-2, 0, 0): np.zeros((4, 4))} | chain(4, is_complex) | {(2, 0, 0): np.zeros((4, 4))}
    found = read_matrix(put(samples.abacus(blocks, new=new)), comm, RING)
    assert_array_equal(whole(found.rows), ring(blocks))
    assert (found.units, found.spin_degeneracy) == ("Ry", 1 if is_complex else None)
    if new:
        assert_array_equal(found.geometry.positions, [[0, 0, 0], [0.5, 1, 2]])
        assert found.geometry.species == ("H", "He")


@both_headers
def test_an_abacus_folder_gives_both_spins_and_the_overlap(new, put, folder, comm):
    old = [f"data-{name}.csr" for name in ("HR-sparse_SPIN0", "HR-sparse_SPIN1", "SR-sparse_SPIN0")]
    up, down, overlap = ("hrs1_nao.csr", "hrs2_nao.csr", "sr_nao.csr") if new else old
    put(samples.abacus(H, new=new, spin=(1, 2)), up)
    put(samples.abacus(chain(6, seed=9), new=new, spin=(2, 2)), down)
    put(samples.abacus(S, new=new, matrix="S"), overlap)
    found = read_matrices(folder, comm, RING)
    assert [(matrix.spin, matrix.spin_degeneracy) for matrix in found] == [(1, 1), (2, 1)]
    assert_array_equal(whole(found[1].rows), ring(chain(6, seed=9)))
    assert_array_equal(whole(found[1].overlap), ring(S))


def test_abacus_has_the_spin_in_the_name_if_not_in_the_header(put, folder, comm):
    up = put(samples.abacus(H), "hrs1_nao.csr")
    alone = read_matrix(up, comm)
    assert (alone.spin_degeneracy, alone.assumed) == (None, ("nspin 1",))
    put("INPUT_PARAMETERS\nnspin  2 #1: single spin", "INPUT")
    assert read_matrix(up, comm).spin == 1
    put(samples.abacus(H), "hrs2_nao.csr")
    put("nspin 1", "INPUT")
    put(samples.abacus(S, matrix="S").replace("STEP: 0", "Ionic_Step 1"), "sr_nao.csr")
    found = read_matrices(folder, comm, RING)
    assert [(matrix.spin, matrix.spin_degeneracy) for matrix in found] == [(1, 1), (2, 1)]
    assert "has nspin 1" in found[0].warnings[0]
    assert_array_equal(whole(found[0].overlap), ring(S))


@both_headers
def test_a_complex_abacus_H_is_of_spinors_only_if_S_is_complex(new, put, comm):
    path = put(samples.abacus(chain(6, True), new=new), "hrs1_nao.csr")
    assert "taken to be of nspin 4" in read_matrix(path, comm).warnings[0]
    for dtype, degeneracy in (float, None), (complex, 1):
        overlap = {R: block.astype(dtype) for R, block in S.items()}
        put(samples.abacus(overlap, new=new, matrix="S"), "sr_nao.csr")
        found = read_matrix(path, comm)
        assert (found.spin_degeneracy, found.warnings) == (degeneracy, ())
    assert found.geometry.spin.tolist() == [1, -1] * 3


def test_abacus_refusals(put, refusal, comm):
    binary = np.array([0, 2, 1, -1, 0, 0, 1, 0, 2**30, 0, 0, 1, 1], "<i4").tobytes()
    assert "ABACUS's binary output" in refusal(binary)
    good = samples.abacus({(0, 0, 0): np.eye(2)})
    assert "several steps" in refusal(good + good)
    assert "more after the 1 blocks" in refusal(good + "1 0 0 0\n")
    assert refusal(good.replace(" 0 1\n", " 0 2\n")).startswith("block 1 of 1: the index 2")
    assert "0.5 stands in the place" in refusal(good.replace(" 0 1\n", " 0 0.5\n"))
    assert "cut off" in refusal(good.replace("0 0 0 2", "0 0 0 2000000000"))
    assert "use more nodes" in refusal(good.replace("(R): 2", "(R): 2000000000"))
    folded = samples.abacus({(0, 0, 0): np.eye(2)}, new=True, note="# representation: gamma-only")
    with pytest.raises(InputError, match="Gamma alone"):
        read_matrix(put(folded), comm, RING)


def test_tb_gives_the_lattice_and_the_centres_and_takes_wsvec(put, comm):
    blocks, centres = chain(2, True), [[0.25, 1, 2], [3, 4, 5]]
    path = put(samples.tb(blocks, degeneracies=[2, 1, 2], centres=centres), "a_tb.dat")
    found = read_matrix(path, comm, RING)
    assert_array_equal(whole(found.rows), ring(blocks))
    assert_array_equal(found.geometry.lattice, [[2, 0, 0], [1, 3, 0], [0, 0, 9]])
    assert_array_equal(found.geometry.positions, centres)
    put(samples.wsvec(blocks, lambda R, m, n: [(R[0], 0, 0)]), "a_wsvec.dat")
    moved = {(2 * R[0], 0, 0): block for R, block in blocks.items()}
    assert_array_equal(whole(read_matrix(path, comm, RING).rows), ring(moved))


@both_layouts
@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_deeph_folder(packed, dtype, put, folder, comm):
    lattice, atoms = np.array([[2, 0, 0], [1, 3, 0], [0, 0, 9.0]]), np.arange(9.0).reshape(3, 3)
    if packed:
        put(samples.deeph(H, SIZES, packed, dtype), "hamiltonian_pred.h5")
        fractions = samples.dense_text(atoms @ np.linalg.inv(lattice), "{:.17g}".format)
        put(f"\n2\n{samples.dense_text(lattice / 2)}C H\n1 2\nDirect\n{fractions}", "POSCAR")
    else:
        put(samples.deeph(H, SIZES, packed, dtype), "hamiltonians.h5")
        put(samples.dense_text(lattice.T), "lat.dat")
        put(samples.dense_text(atoms.T), "site_positions.dat")
    put(gzip.compress(samples.deeph(S, SIZES, packed)), f"overlap{'s' * (not packed)}.h5.gz")
    put('{"spinful": false, "occupation": 4}', "info.json")
    for tiling in RING, Tiling():
        found, cells = read_matrix(folder, comm, tiling), tiling.cells
        assert_array_equal(whole(found.rows), ring(H, cells))
        assert_array_equal(whole(found.overlap), ring(S, cells))
        assert (found.electrons, found.units, found.spin_degeneracy) == (4 * cells, "eV", None)
    assert_allclose(found.geometry.lattice, lattice)
    assert_allclose(found.geometry.positions, atoms, atol=1e-12)
    assert (found.geometry.atom.tolist(), found.warnings) == ([0, 0, 0, 1, 2, 2], ())
    put("nothing", "POSCAR")
    assert "POSCAR does not give" in read_matrix(folder, comm).warnings[0]


@both_layouts
@pytest.mark.parametrize("info", [None, {"isspinful": True}])
@pytest.mark.parametrize("doubled", [False, True])
def test_a_spinful_deeph_has_each_atoms_up_orbitals_first(packed, info, doubled, put, folder, comm):
    spinors, twice = chain(12, True), [2 * size for size in SIZES]
    order = [0, 1, 2, 6, 7, 8, 3, 9, 4, 5, 10, 11]
    both = {R: np.kron(np.eye(2), block)[np.ix_(order, order)] for R, block in S.items()}
    put(samples.deeph(spinors, twice, packed), "hamiltonian.h5")
    put(samples.deeph(*((both, twice) if doubled else (S, SIZES)), packed), "overlap.h5")
    if info:
        put(json.dumps(info), "info.json")
    found = read_matrix(folder, comm, RING)
    assert_array_equal(whole(found.rows), ring(spinors))
    assert_array_equal(whole(found.overlap), ring(both))
    assert found.spin_degeneracy == 1
    assert found.geometry.spin.tolist() == [1 if orbital < 6 else -1 for orbital in order]
    assert len(found.warnings) == (doubled and not info)  # Only then does nothing tell the spin.


@pytest.mark.parametrize(("error", "warnings"), [(1e-3, 0), (0.1, 1)])
def test_the_two_directions_of_a_prediction_are_averaged(error, warnings, put, comm):
    noisy = H | {(1, 0, 0): H[1, 0, 0] * (1 + error)}
    found = read_matrix(put(samples.deeph(noisy, SIZES, True)), comm, RING)
    assert_allclose(whole(found.rows), (ring(noisy) + ring(noisy).T) / 2, atol=1e-15)
    assert len(found.warnings) == warnings


def changed(content, **arrays):
    stream = io.BytesIO(content)
    with h5py.File(stream, "r+") as file:
        for name, change in arrays.items():
            old = file.pop(name)[()] if name in file else None
            if change is not None:
                file[name] = change(old)
    return stream.getvalue()


def test_deeph_refusals(put, refusal, folder, comm):
    packed, named = (samples.deeph(H, SIZES, layout) for layout in (True, False))
    one_way = {R: block for R, block in H.items() if R[0] >= 0}
    for content, cause in (
        (samples.deeph(one_way, SIZES, True), "without [-R, j, i]"),
        (samples.deeph(H | {(1, 0, 0): 2 * H[1, 0, 0]}, SIZES, False), "not Hermitian"),
        (changed(packed, entries=None), "no array entries"),
        (changed(packed, entries=lambda old: old[:-1]), "shorter than the blocks"),
        (changed(packed, entries=lambda old: old * np.nan), "not a finite number"),
        (changed(packed, chunk_boundaries=lambda old: 2 * old), "does not agree"),
        (changed(packed, chunk_shapes=lambda old: old[:, ::-1]), "differ in size"),
        (changed(packed, atom_pairs=lambda old: old * [0, 0, 0, 1, 1]), "a block twice"),
        (changed(packed, atom_pairs=lambda old: np.add(old, [0, 0, 0, 1, 1])), "atom 1, count"),
        (changed(packed, atom_pairs=lambda old: old * [1, 1, 1, 10**8, 1]), "too few blocks"),
        (changed(named, **{"[0, 0, 0, 0, 0]": lambda _: np.eye(2)}), "names from 1"),
        (changed(named, **{"[0, 0]": lambda _: np.eye(2)}), "'[0, 0]' is not"),
    ):
        assert cause in refusal(content)
    put(named, "hamiltonians.h5")
    put("{", "info.json")
    with pytest.raises(InputError, match=r"info\.json: it is not a JSON"):
        read_matrix(folder, comm)
    put(named, "hamiltonians_pred.h5")
    with pytest.raises(InputError, match="name one"):
        read_matrix(folder, comm)


@pytest.mark.parametrize(("base", "one_way", "name"), [(0, False, ""), (1, True, "predicted_")])
def test_a_deeptb_folder(base, one_way, name, put, folder, comm):
    lattice, atoms = np.array([[2, 0, 0], [1, 3, 0], [0, 0, 9.0]]), np.arange(9.0).reshape(3, 3)
    put(samples.deeptb(H, SIZES), "overlaps.h5")  # A predicted one comes first.
    put(samples.deeptb(H, SIZES, base, one_way), f"{name}hamiltonians.h5")
    put(samples.deeptb(S, SIZES, base, one_way), f"{name}overlaps.h5")
    put(samples.dense_text(lattice), "cell.dat")
    put(samples.dense_text(atoms), "positions.dat")
    put("42\n1\n16\n", "atomic_numbers.dat")
    found = read_matrix(folder, comm, RING)
    assert_array_equal(whole(found.rows), ring(H))
    assert_array_equal(whole(found.overlap), ring(S))
    assert (found.format, found.units, found.warnings) == ("DeePTB", "eV", ())
    assert found.geometry.species == ("Mo", "H", "S")
    assert_array_equal([found.geometry.lattice, found.geometry.positions], [lattice, atoms])


def test_an_overlap_of_half_the_size_shows_a_real_H_to_be_spinful(put, folder, comm):
    put(samples.deeptb(chain(12), [2 * size for size in SIZES]), "hamiltonians.h5")
    put(samples.deeptb(S, SIZES), "overlaps.h5")
    found = read_matrix(folder, comm)
    assert (found.spin_degeneracy, found.overlap.n, found.warnings) == (1, 12, ())


def test_deeptb_refusals(refusal):
    assert "holds 2 frames" in refusal(samples.deeptb(H, SIZES, frames="01"))
    stray = changed(samples.deeptb(H, SIZES), **{"0/1_1": lambda _: np.eye(1)})
    assert "'0/1_1' is not" in refusal(stray)


def test_an_aims_folder_gives_both_spins_the_overlap_and_the_atoms(put, folder, comm, command):
    names, down = ("indices", "hamiltonian_up", "hamiltonian_dn", "overlap"), chain(6, seed=9)
    for name, content in zip(names, samples.aims(H, down, S), strict=True):
        put(content, f"rs_{name}.out")
    put("atom 0 0 0 O\natom 0 0 1 H\n", "geometry.in")
    basis = "".join(f"{k + 1:5} atomic {1 + k // 5:5}   1   0   0\n" for k in range(6))
    put(f"\n  fn.   type   at.   n   l   m\n{basis}", "basis-indices.out")
    found = read_matrices(folder, comm, RING)
    assert_array_equal([whole(matrix.rows) for matrix in found], [ring(H), ring(down)])
    assert_array_equal(whole(found[1].overlap), ring(S))
    assert [(one.spin, one.units) for one in found] == [(1, "Hartree"), (2, "Hartree")]
    assert found[0].geometry.atom.tolist() == [0, 0, 0, 0, 0, 1]
    facts = json.loads(command("info", folder, "--json").stdout)
    assert (facts["format"], facts["n"], facts["channels"]) == ("FHI-aims rs", 6, 2)
    assert (facts["reach"], facts["species"]) == ([1, 0, 0], {"O": 1, "H": 1})


def test_aims_refusals(put, refusal):
    indices, values = samples.aims({(0, 0, 0): np.ones((2, 2))})
    assert "rs_indices.out, which has its pattern" in refusal(values, "rs_hamiltonian.out")
    assert "name its folder" in refusal(indices, "rs_indices.out")
    assert "has 3 values, but" in refusal(values[25:], "rs_hamiltonian.out")
    for content, cause in (
        (indices[:-12], "ends after 17 of the 18"),
        (indices.replace("1          3", "1          2"), "do not cover the 4 entries"),
        (indices.replace("hamiltonian\n          1", "hamiltonian\n2"), "column 2, which is not"),
    ):
        put(content, "rs_indices.out")
        assert cause in refusal(values, "rs_hamiltonian.out")


def test_siesta_nc_with_two_spins(put, comm, command):
    path = put(samples.siesta_nc([H, chain(6, seed=9)], S, SIZES))
    up, down = read_matrices(path, comm, RING)
    assert_allclose(whole(down.rows), RYDBERG * ring(chain(6, seed=9)))
    assert_array_equal(whole(up.overlap), ring(S))
    assert (up.electrons, up.units, up.spin_degeneracy, down.spin) == (20, "eV", 1, 2)
    assert up.recorded == Recorded((4, 1, 1), (0.5, 0, 0), pytest.approx(0.01 * RYDBERG))
    assert_allclose(up.geometry.positions[up.geometry.atom, 0] / BOHR, [0, 0, 0, 2, 4, 4])
    assert "4x1x1" in command("info", path).stdout


@pytest.mark.parametrize("count", [4, 8])
def test_siesta_nc_with_spinors(count, put, comm):
    """SIESTA stores the 2 x 2 block of (j, i, -R) at (i, j, R), as sisl reads it."""
    spinors = chain(12, True)
    if count == 4:  # Each block is Hermitian.
        pauli = [np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
        spinors = {R: sum(np.kron(chain(6, seed=k)[R], pauli[k]) for k in range(4)) for R in H}
    parts = {}
    for R in H:
        (uu, ud), (du, dd) = spinors[-R[0], 0, 0].reshape(6, 2, 6, 2).transpose(1, 3, 2, 0)
        parts[R] = [uu.real, dd.real, ud.real, -ud.imag, uu.imag, dd.imag, du.real, du.imag]
    components = [{R: parts[R][k] for R in H} for k in range(count)]
    found = read_matrix(put(samples.siesta_nc(components, S, SIZES)), comm, RING)
    assert_allclose(whole(found.rows), RYDBERG * ring(spinors))
    assert_array_equal(whole(found.overlap), np.kron(ring(S), np.eye(2)))


def test_siesta_nc_refusals(refusal):
    good = samples.siesta_nc([H], S, SIZES)
    for name, change, cause in (
        ("SPARSE/H", None, "no Hamiltonian"),
        ("SPARSE/H", lambda old: np.tile(old, (16, 1)), "16 spin components"),
        ("SPARSE/S", lambda old: old[1:], "SPARSE/S has the wrong shape"),
        ("SPARSE/n_col", lambda old: old + 1, "does not add up"),
        ("SPARSE/list_col", lambda old: old - 1, "outside 1 to 18"),
        ("lasto", lambda old: old + 1, "does not share the 6 orbitals"),
    ):
        assert cause in refusal(changed(good, **{name: change}))
    assert "netCDF-3" in refusal(b"CDF\x02" + bytes(40))
