"""A pencil's counts, entries and solves against LAPACK, in awkward units and with pivoting."""

import numpy as np
import pytest
from scipy import linalg, sparse

from parerg.errors import InputError
from parerg.greens.pencils import Pencils
from parerg.greens.shared import SharedPencils
from parerg.linalg.rows import Rows
from parerg.linalg.whole import whole
from parerg.parallel.comm import joined, own_range
from parerg.parallel.teams import Teams
from parerg.reuse import Reuse
from tests.methods.folded import matrices as m
from tests.reference import random_overlap

pytestmark = pytest.mark.collective
UNIT, ORIGIN = 3e7, -2e9


def rows(A, comm):
    return Rows.from_local(sparse.csr_matrix(A)[slice(*own_range(A.shape[0], comm))], comm)


def awkward(dtype):
    """H and S in large units, far from zero, with orbitals of very different norms."""
    H = m.lattice(9, 7, disorder=1)
    H, S = m.with_flux(H) if dtype is complex else H, random_overlap(63, dtype=dtype)
    d = sparse.diags(np.geomspace(0.01, 30, 63))
    return (d @ (UNIT * H + ORIGIN * S) @ d).tocsr(), (d @ S @ d).tocsr()


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_pencil_answers_in_the_callers_units(dtype, comm):
    H, S = awkward(dtype)
    pencil = Pencils(Teams(comm)).of(rows(H, comm), rows(S, comm), 1e-8)
    z = ORIGIN + UNIT * np.array([0.3 + 0.1j, 1.7 + 0.02j])
    H, S = H.toarray(), S.toarray()
    G, eigenvalues = [np.linalg.inv(own * S - H) for own in z], linalg.eigvalsh(H, S)
    assert pencil.count(z.real, 1e-6 * UNIT).tolist() == eigenvalues.searchsorted(z.real).tolist()

    found, pivoted = pencil.select(z, np.array([[2, 1j]]), lambda _: True)
    exact, on_pattern = 2 * G[0] + 1j * G[1], whole(pencil.pattern).toarray()
    values = whole(pencil.pattern.with_values(found.sums[0])).toarray()
    assert not pivoted
    np.testing.assert_allclose(values, on_pattern * (exact + exact.conj().T) / 2, rtol=1e-7)
    np.testing.assert_allclose(found.trace, [np.trace(own @ S) for own in G], rtol=1e-9)

    B = pencil.noise(2)
    X = pencil.solver_at(z[0], 1e-9 * UNIT).solve(B)
    np.testing.assert_allclose(joined(comm, X), G[0] @ joined(comm, B), rtol=1e-7)


def test_a_resonance_is_pivoted_and_the_next_step_inherits_the_pivots(comm):
    H, z = m.lattice(12, 9) - sparse.diags(m.lattice(12, 9).diagonal()), np.array([1e-9j])
    exact, reuse, steps = np.linalg.inv(z[0] * np.eye(108) - H.toarray()).real, Reuse(), []
    for _ in range(2):
        pencil = Pencils(Teams(comm), reuse).of(rows(H, comm), None, 1e-8)
        found, own = pencil.select(z, np.ones((1, 1)), lambda f: f.residual_max[0] < 1e-12)
        values = whole(pencil.pattern.with_values(found.sums[0])).toarray()
        assert abs(values - whole(pencil.pattern).toarray() * exact).max() < 1e-10
        steps.append(own)
    assert steps == [True, False]


def test_an_indefinite_overlap_is_refused(comm):
    S = sparse.diags([0.6, 1, 0.6], [-1, 0, 1], shape=(63, 63))
    with pytest.raises(InputError, match="not positive definite"):
        Pencils(Teams(comm)).of(rows(m.lattice(9, 7), comm), rows(S, comm), 1e-8)


@pytest.mark.parametrize(("channels", "teams"), [(1, 3), (2, 3), (5, 2)])
def test_teams_share_the_counts_of_all_channels(channels, teams, comm):
    H, S = awkward(float)
    energies, shifts = ORIGIN + UNIT * np.linspace(-1, 5, 7), UNIT * np.arange(channels) / 3
    pairs = [(rows(H + shift * S, comm), rows(S, comm)) for shift in shifts]
    found = SharedPencils.of(pairs, Teams(comm, teams), Reuse()).count(energies, 1e-6 * UNIT)
    exact = linalg.eigvalsh(H.toarray(), S.toarray()).searchsorted(energies[:, None] - shifts)
    assert np.array_equal(found, exact)
