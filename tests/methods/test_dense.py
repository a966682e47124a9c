"""Method dense on one rank at a time and through ScaLAPACK, against LAPACK and closed forms."""

import json

import numpy as np
import pytest
from scipy import linalg, sparse

import parerg
from parerg.linalg.eigen import HAS_SCALAPACK
from parerg.methods.contract import Channel, Problem
from parerg.methods.dense import cost, spectra
from parerg.methods.dense.lapack import stacked_eigenpairs
from parerg.models import Cell
from parerg.parallel.memory import Memory
from tests.reference import (
    Exact,
    chain,
    check_promise,
    distribute,
    random_hermitian,
    random_overlap,
    slow_in_parallel,
)

collective = pytest.mark.collective


@pytest.fixture(params=["lapack", "scalapack"])
def check(request, monkeypatch):
    """`check_promise` at the tightest tolerance, with each way of diagonalising."""
    if request.param != "lapack" and not HAS_SCALAPACK:
        pytest.skip("this PETSc has no ScaLAPACK")
    monkeypatch.setattr(spectra, "uses_scalapack", lambda _: request.param != "lapack")
    return lambda *args, tol=1e-12, **more: check_promise(*args, method="dense", tol=tol, **more)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("n", [1, 2, 40])
@collective
def test_random_matrices(n, overlap, dtype, check):
    S = random_overlap(n, dtype=dtype) if overlap else None
    result = check(random_hermitian(n, dtype=dtype), S, filling=0.35, states=1)
    assert result.eigenpairs.residuals[0] < 1e-12


@pytest.mark.parametrize("electrons", [0, 1, 50, 50.5, 100])
def test_chain_against_the_closed_form(electrons, check):
    e = 2 - 2 * np.cos(np.pi * np.arange(1, 51) / 51)
    held = np.clip(electrons - 2 * np.arange(50), 0, 2)
    result = check(chain(50), electrons=electrons)
    assert result.band_energy == pytest.approx(held @ e, abs=1e-12)
    assert result.homo == (pytest.approx(e[held > 0][-1]) if electrons else None)
    assert result.lumo == (pytest.approx(e[held < 2][0]) if electrons < 100 else None)


@pytest.mark.parametrize("overlap", [False, True])
@collective
@slow_in_parallel
def test_a_flat_band_is_filled_evenly(overlap, check):
    """A third of the levels of a diamond chain lie at 0."""
    hubs = sparse.kron(sparse.eye(90) + sparse.eye(90, k=1), [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    H = sparse.csr_matrix(hubs + hubs.T)
    check(H, sparse.identity(270) + 0.1 * H if overlap else None, filling=0.45)


@pytest.mark.parametrize("level", [0, 3.7])
@pytest.mark.parametrize("kT", [0, 0.1])
def test_a_single_level(level, kT, check):
    S = random_overlap(8)
    for result in (
        check(level * np.eye(8), filling=0.25, kT=kT),
        check(level * S, S, filling=0.25),
    ):
        assert result.band_energy == pytest.approx(4 * level)
        assert result.dos.values @ np.diff(result.dos.edges) == pytest.approx(16)


@pytest.mark.parametrize(("scale", "shift"), [(1e-22, 0), (1e12, 0), (1, 1e6)])
def test_other_units_and_zero(scale, shift, check):
    H = sparse.kronsum(chain(6), chain(6)) + shift * sparse.identity(36)
    result = check(scale * H, filling=0.5, tol=1e-8)
    np.testing.assert_allclose(result.populations, 1, atol=1e-8)


@collective
def test_rows_that_are_divided_unevenly(comm, check):
    H, S = random_hermitian(20), random_overlap(20)
    cuts = [0, *range(1, comm.size), 20]
    check(H[cuts[comm.rank] : cuts[comm.rank + 1]], S, filling=0.5, exact=Exact(H, S, filling=0.5))


@collective
def test_more_channels_than_ranks(check):
    H = [random_hermitian(9, seed) for seed in range(4)]
    check(H, [random_overlap(9, seed) for seed in range(4)], weights=[1, 2, 3, 4], electrons=77)


@pytest.mark.parametrize(("lowest", "error"), [(-1e-3, "from -0.001 to 2"), (1e-12, "2.0e.12")])
@collective
def test_a_bad_overlap_in_the_last_channel(lowest, error, check):
    S = np.eye(8)
    S[6, 7] = S[7, 6] = 1 - lowest
    kind = parerg.InputError if lowest < 0 else parerg.AccuracyError
    with pytest.raises(kind, match=error):
        check([-chain(8), -chain(8)], [np.eye(8), S], filling=0.5, exact=object())


@collective
def test_ranks_share_a_matrix_that_one_has_no_room_for(comm, monkeypatch):
    H = distribute(chain(100), comm)
    problem = Problem((Channel(H, None, H, 2.0),), 1.0, None, 0.0, 1e-8)
    assert not cost.uses_scalapack(problem)
    alone = cost.estimate(problem).bytes_per_rank
    monkeypatch.setattr("parerg.methods.contract.available", lambda _: Memory(np.inf, 0.9 * alone))
    assert cost.uses_scalapack(problem) == (HAS_SCALAPACK and comm.size > 1)
    if cost.uses_scalapack(problem):
        assert cost.estimate(problem).bytes_per_rank < alone / comm.size


@collective
def test_a_size_that_the_libraries_cannot_count_is_refused_and_avoided(command, monkeypatch):
    monkeypatch.setattr(cost, "most_rows_alone", lambda: 99)
    monkeypatch.setattr(cost, "most_rows_shared", lambda ranks: 99)
    with pytest.raises(parerg.ParergError, match=r"99 rows .* needs 100"):
        parerg.solve(chain(100), electrons=100, method="dense")
    assert check_promise(chain(100), electrons=100).method != "dense"
    done = command("solve", "--model", "chain:100", "--method", "dense", "--dry-run", "--json")
    plan = json.loads(done.stdout)
    assert plan["fits"] is False and plan["estimates"]["dense"]["seconds"] is None


@pytest.mark.parametrize(("alone", "shared"), [(99, 200), (200, 99)])
@collective
def test_the_library_that_can_count_the_entries_is_taken(alone, shared, comm, monkeypatch):
    monkeypatch.setattr(cost, "most_rows_alone", lambda: alone)
    monkeypatch.setattr(cost, "most_rows_shared", lambda ranks: shared)
    monkeypatch.setattr(cost, "SCALAPACK_SECONDS", (0, 0) if alone > 99 else (1, 1))
    H = distribute(chain(100), comm)
    problem = Problem((Channel(H, None, H, 2.0),), 1.0, None, 0.0, 1e-8)
    assert cost.uses_scalapack(problem) == (alone == 99 and HAS_SCALAPACK and comm.size > 1)


def dependent_basis(n, power):
    """H = B^T h B and S = B^T B, exact in binary, so that the levels are those of h.

    The inverse of B is large on short waves alone, which are the empty levels of h.
    """
    step = sparse.identity(n) + 0.75 * sparse.eye(n, k=1)
    B, h = (step**power).toarray(), chain(n).toarray()
    return B.T @ h @ B, B.T @ B, B, h


@pytest.mark.parametrize("scalapack", [False, True])
@collective
def test_an_overlap_that_spoils_only_empty_levels_is_solved(scalapack, monkeypatch):
    monkeypatch.setattr(spectra, "uses_scalapack", lambda _: scalapack and HAS_SCALAPACK)
    H, S, B, h = dependent_basis(120, 6)
    assert np.linalg.cond(S) > 1e10
    result = parerg.solve(H, S, electrons=60, method="dense", pattern=np.ones((120, 120)))
    e, V = np.linalg.eigh(h)
    assert abs(result.band_energy - 2 * e[:30].sum()) <= result.error_estimate <= 1e-8 * 480
    assert (result.homo, result.lumo) == pytest.approx(e[29:31], abs=2e-4)
    rho = B @ result.gather(result.density).toarray() @ B.T
    assert abs(rho - 2 * V[:, :30] @ V[:, :30].T).max() <= 0.4e-4
    with pytest.raises(parerg.AccuracyError, match="too nearly singular"):
        parerg.solve(H, S, electrons=236, method="dense")


@pytest.mark.parametrize("height", [1e4, 1e9, 1e13, -1e13, 1e20])
def test_walls_leave_the_answer_right_or_not_converged(height):
    band, wall = sparse.kronsum(chain(8, 1.0), chain(8)).tocsr(), np.arange(64) % 19 == 0
    H, electrons = band + sparse.diags(height * wall), 60 + 2 * wall.sum() * (height < 0)
    if abs(height) < 1e6:
        check_promise(H, electrons=electrons, method="dense")
        return
    with pytest.warns(RuntimeWarning, match="rounding spoils the others.*Use method poles"):
        assert not parerg.solve(H, electrons=electrons, method="dense").converged
    if height > 0:  # To first order in 1 / height, the walls only take their sites away.
        exact, result = Exact(band[~wall][:, ~wall], electrons=60), parerg.solve(H, electrons=60)
        assert result.converged
        assert result.band_energy == pytest.approx(exact.band_energy, abs=1e-8 * 128 * 4)


@collective
def test_walls_on_a_k_mesh_are_not_called_converged():
    shifts, orbitals = (
        np.array([[1, 0, 0], [-1, 0, 0]] * 3 + [[0, 0, 0]]),
        np.r_[0, 0, 1, 1, 2, 2, 2],
    )
    cell = Cell(3, shifts, orbitals, orbitals, np.r_[[-1.0] * 6, 1e15])
    with pytest.warns(RuntimeWarning, match="rounding spoils the others"):
        assert not parerg.solve(cell, electrons=2, kmesh=8, method="dense").converged


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [1, 5, 30])
def test_a_stack_has_the_eigenpairs_of_each_matrix(n, dtype):
    H = np.array([random_hermitian(n, seed, dtype=dtype).toarray() for seed in range(3)])
    S = np.array([random_overlap(n, seed, dtype).toarray() for seed in range(3)])
    for count, cutoff in (1, None), (3, None), (3, 0.01):
        energies, V = stacked_eigenpairs(H[:count].copy(), S[:count], cutoff, 1e-8)
        for p in range(count):
            np.testing.assert_allclose(energies[p], linalg.eigvalsh(H[p], S[p]), atol=1e-13)
            np.testing.assert_allclose(H[p] @ V[p], S[p] @ V[p] * energies[p], atol=1e-13)
            np.testing.assert_allclose(V[p].conj().T @ S[p] @ V[p], np.eye(n), atol=1e-13)
