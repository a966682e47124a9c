"""ABACUS, DeepH and Wannier90's tb.dat: cells, spins, overlaps and atoms."""

import gzip
import io
import json

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from parerg.errors import InputError
from parerg.io.matrices import deeph, read_matrices, read_matrix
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


def test_abacus_refusals(put, refusal, comm):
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
