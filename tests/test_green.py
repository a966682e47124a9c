"""`parerg.green`, against dense inverses and closed forms."""

import runpy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import parerg
from parerg.driver.green import GreenJob, compute_green
from parerg.driver.job import prepare
from parerg.driver.supervise import Supervision
from parerg.errors import AccuracyError, InputError, Stopped
from parerg.models import lattice
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI
from tests.conftest import ROOT
from tests.driver.test_mesh import crystal, unfolded
from tests.test_dos import on_all_ranks, ring
from tests.test_restart import Chances

ENERGIES = [0.3 + 0.1j, 0.3 - 0.1j, -1 + 1e-6j, 0.123, 5 - 2j]
N, SITES = 60, [59, 0, 31, 0]


def lopsided(z):
    """Neither Hermitian nor symmetric. Below the axis it has a further entry."""
    values, rows, columns = (
        [0.3j * z, 0.2, -0.5 + z, 0.1 * (z.imag < 0)],
        [0, 5, 40, 7],
        [0, 33, 2, 50],
    )
    return sparse.csr_matrix(sparse.coo_matrix((values, (rows, columns)), (N, N)).toarray())


def diagonal(z):
    return sparse.diags(np.linspace(0, 0.2, N) / (z + 1j))


def assert_entries(found, matrix, inverse, mask):
    G = found.gather(matrix)
    assert G.nnz == mask.sum()
    assert_allclose(G.toarray(), inverse * mask, atol=1e-9 * abs(inverse).max())


@pytest.mark.parametrize("self_energy", [None, diagonal, on_all_ranks(lopsided)])
@pytest.mark.parametrize(("dtype", "overlap"), [(float, False), (float, True), (complex, True)])
def test_against_dense_inverses(self_energy, dtype, overlap, comm):
    norms = np.outer(*2 * [np.linspace(0.3, 3, N)]) if overlap else 1
    H, S = norms * ring(N, dtype, 0), norms * (np.eye(N) + ring(N, dtype, 1, 0.2 * overlap))
    given = {"S": S if overlap else None, "energies": ENERGIES, "self_energy": self_energy}
    far = sparse.csr_matrix(([1, 0, 1], ([0, 20, 9], [30, 20, 58])), (N, N))
    near, both = (
        parerg.green(H, **given),
        parerg.green(H, **given, pattern=far, sites=SITES, teams=2),
    )
    assert near.blocks is None and max(*near.residuals, *both.residuals) < 1e-9
    for j, z in enumerate(ENERGIES):
        inverse = np.linalg.inv(
            z * S - H - (self_energy(complex(z)).toarray() if self_energy else 0)
        )
        assert_entries(near, near.matrices[j], inverse, H != 0)
        mask = np.zeros((N, N), bool)
        mask[[0, 20, 9], [30, 20, 58]] = True
        assert_entries(both, both.matrices[j], inverse, mask)
        assert_allclose(
            both.blocks[j], inverse[np.ix_(SITES, SITES)], atol=1e-9 * abs(inverse).max()
        )


@pytest.mark.parametrize("n", [400, on_all_ranks(401)])
def test_a_chain_between_leads_at_the_centre_of_the_band(n):
    """The plain order meets pivots of 0, and for odd n the bare chain has an eigenvalue there."""
    H, ends = sparse.diags([-1.0, -1.0], [1, -1], (n, n)), [0, n - 1]
    leads = sparse.csr_matrix(([-1j, -1j], (ends, ends)), (n, n))
    found = parerg.green(H, energies=0, self_energy=lambda z: leads, sites=ends, pattern=H)
    across = -0.5j * 1j ** (n - 1)
    assert_allclose(found.blocks[0], [[-0.5j, across], [across, -0.5j]], atol=1e-10)
    assert_allclose(found.gather(found.matrices[0]).data, 0.5, atol=1e-10)


@pytest.mark.parametrize("couplings", [(1j, 1j), (1.0, -1.0)])
def test_sites_that_only_an_anti_hermitian_self_energy_couples(couplings):
    sigma = sparse.diags(couplings, [1, -1], (N, N))
    given = {"self_energy": lambda z: sigma, "sites": SITES, "pattern": sigma}
    found = parerg.green(sparse.eye(N), energies=1, **given)
    inverse = np.linalg.inv(-sigma.toarray())
    assert_entries(found, found.matrices[0], inverse, sigma.toarray() != 0)
    assert_allclose(found.blocks[0], inverse[np.ix_(SITES, SITES)], atol=1e-10)


@pytest.mark.collective
def test_two_channels_on_a_mesh(comm):
    H, S, z = [crystal(0, 3), crystal(1, 3, complex)], crystal(2, 3, float, True), 0.2 - 0.3j
    sigmas = [np.triu(np.full((3, 3), 0.1j)), np.diag([0.1, 0, 0.2j])]
    found = parerg.green(
        H, S, energies=z, kmesh=(5, 1, 1), self_energy=lambda z: sigmas, sites=[2, 0], pattern=H[0]
    )
    for cell, sigma, channel in zip(H, sigmas, found.channels, strict=True):
        A = z * unfolded(S, (5, 1, 1)) - unfolded(cell, (5, 1, 1)) - np.kron(np.eye(5), sigma)
        inverse, G = np.linalg.inv(A), found.gather(channel.matrices[0]).tocoo()
        assert_allclose(channel.blocks[0], inverse[np.ix_([2, 0], [2, 0])], atol=1e-10)
        cells = channel.matrices[0].shifts[G.col // 3, 0] % 5
        assert cells.any()
        assert_allclose(G.data, inverse[G.row, 3 * cells + G.col % 3], atol=1e-10)
    with pytest.raises(ValueError, match="each channel has its own"):
        _ = found.blocks


@pytest.mark.parametrize("sites", [None, [0]])
@pytest.mark.parametrize("energy", [on_all_ranks(2.0), 2 - 2 * np.cos(np.pi / 22)])
def test_a_real_energy_on_an_eigenvalue(comm, sites, energy):
    H = lattice("chain:21", comm)
    with pytest.raises(InputError, match="lies on an eigenvalue"):
        parerg.green(H, energies=[1j, energy], sites=sites)
    with pytest.raises(AccuracyError, match="further from the real axis"):
        parerg.green(H, energies=energy + 1e-17j, sites=sites)


def failing_on_the_last_rank(z):
    return np.eye(4) * (1 / (MPI.COMM_WORLD.size - 1 - MPI.COMM_WORLD.rank))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        on_all_ranks({"self_energy": failing_on_the_last_rank}, "raised ZeroDivisionError"),
        ({"self_energy": lambda z: np.eye(3)}, "self-energy .* has 3 rows, but H has 4"),
        ({"self_energy": lambda z: np.ones((4, 3))}, "self-energy .* is not square"),
        on_all_ranks({"self_energy": lambda z: np.diag([0, 0, 0, np.nan])}, "not a finite number"),
        ({"self_energy": lambda z: None}, "self-energy .* is missing"),
        ({"self_energy": lambda z: 0.1j}, "self-energy .* must be a"),
        ({"self_energy": np.eye(4)}, "must be a function"),
        ({"sites": [4]}, "from 0 to 3"),
        ({"sites": []}, "one or more orbitals"),
        ({"energies": [np.nan]}, "finite numbers"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(InputError, match=cause):
        parerg.green(np.ones((4, 4)), **{"energies": [1j]} | given)


@pytest.mark.collective
def test_a_stopped_run_goes_on_with_other_ranks(comm, folder):
    H, energies = ring(N, float, 0), np.linspace(-1, 1, 13) + 0.1j

    def stopped(ranks, limit):
        asked = GreenJob.of(prepare(H, mu=0, pattern=H, comm=ranks), energies, SITES)
        chances = Chances(limit)
        stop = lambda: chances.count == limit  # noqa: E731
        with pytest.raises(Stopped):
            compute_green(asked, Supervision(folder, None, None, None, stop, chances), lopsided)

    stopped(comm, 1)
    on_root(comm, lambda: stopped(MPI.COMM_SELF, 1))
    for other in (None, diagonal):
        with pytest.raises(InputError, match="another problem"):
            parerg.resume(folder, self_energy=other)
    calls = []
    found = parerg.resume(folder, self_energy=lambda z: calls.append(z) or lopsided(z))
    assert found.resumed and energies[1] not in calls
    for z, matrix, block in zip(energies, found.matrices, found.blocks, strict=True):
        inverse = np.linalg.inv(z * np.eye(N) - H - lopsided(z).toarray())
        assert_entries(found, matrix, inverse, H != 0)
        assert_allclose(block, inverse[np.ix_(SITES, SITES)], atol=1e-9)


def test_the_transmission_of_a_ribbon():
    code, width = runpy.run_path(str(ROOT / "examples" / "landauer_ribbon.py")), 5
    energies = np.array([-4.5, -3.5, -2.5, -1.5, -0.5, 0, 0.7, 3.2])
    clean = code["transmission"](code["ribbon"](40, width, 0), width, energies)
    assert_allclose(clean, [0, 1, 2, 3, 4, 5, 4, 1], atol=1e-9)
    assert [code["open_modes"](energy, width) for energy in energies] == list(clean.round())
    dirty = code["transmission"](code["ribbon"](40, width, 1.0), width, energies)
    assert ((dirty > 0) & (dirty < clean - 0.05))[1:].all()

    # One impurity of energy V in a chain transmits 1 / (1 + V^2 / (4 - E^2)).
    H = code["ribbon"](9, 1, 0) + sparse.diags(0.8 * (np.arange(9) == 3))
    inside = energies[3:7]
    assert_allclose(code["transmission"](H, 1, inside), 1 / (1 + 0.64 / (4 - inside**2)))
