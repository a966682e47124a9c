"""Seeded random problems through each public call, against LAPACK.

Each problem is posed twice: as it was drawn, and in a random `Frame`, which has other units,
another zero of energy, another order of rows and other teams. Both answers are held to one
reference, which depends on none of these nor on the number of ranks.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import io, linalg, optimize, sparse
from scipy.special import expit

import parerg
from parerg.models import Cell
from tests.methods.folded import matrices as m
from tests.methods.turns import seeds, turns
from tests.reference import chain, random_hermitian, random_overlap

pytestmark = pytest.mark.collective

ALL, TOL = 300, 1e-10
NEAR = np.sqrt(TOL)  # Energies are promised to this share of dE, and entries of rho to a fifth.
SHIFTS = np.array([(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)])


def seeded(*quick):
    """Runs a test for all seeds. `make test` takes the `quick` ones on 3, 1 and 2 ranks in turn."""
    return pytest.mark.parametrize("seed", seeds(quick, ALL))


def one_of(rng, *choices):
    return choices[rng.integers(len(choices))]


def random_cell(rng, n):
    """A Hermitian matrix of the order n, which is a multiple of 24."""
    seed = int(rng.integers(1 << 30))
    band = random_hermitian(n, seed, int(rng.integers(1, 4)))
    clusters = sparse.diags(rng.choice([-1.0, 0.3, 2.0], n)) + 10 ** rng.uniform(-12, -1) * band
    sheet = m.lattice(n // 4, 4, periodic=seed % 2)
    special = m.rhombi(n // 3), m.sawtooth(n // 2), m.dimerised(n), m.pieces(n), sheet, clusters
    return one_of(rng, band, chain(n, 0.5, seed), *special).toarray()


def with_neighbours(home, rng, size):
    """The blocks at `SHIFTS`, with a few couplings to each neighbouring cell."""
    blocks, n = [home], len(home)
    for _ in range(2):
        A = np.zeros_like(home)
        A[tuple(rng.integers(n, size=(2, 2)))] = size * rng.uniform(-1, 1, 2)
        blocks += [A, A.conj().T]
    return np.array(blocks)


def at_k(blocks, k):
    return np.tensordot(np.exp(2j * np.pi * SHIFTS[: len(blocks)] @ k), blocks, 1)


class Problem:
    """Random matrices and their exact states. A matrix is an array of its blocks at `SHIFTS`.

    `H` has one for each channel. Without an `overlap`, `S` is the identity. The `walls` are
    orbitals with a very high energy, and `low`, `high` and `dE` describe the other states.
    """

    def __init__(self, seed, periodic=None):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = one_of(rng, 24, 48, 72)
        self.periodic = rng.random() < 0.3 or bool(periodic)
        dtype, self.overlap = one_of(rng, float, float, complex), rng.random() < 0.4
        homes = [random_cell(rng, n) for _ in range(one_of(rng, 1, 1, 2))]
        if dtype is complex:
            homes = [m.with_flux(sparse.csr_matrix(A), seed).toarray() for A in homes]
        S = random_overlap(n, seed, dtype).toarray() if self.overlap else np.eye(n)
        self.H = [self.extended(A, one_of(rng, 0, 1, 1)) for A in homes]
        self.S = self.extended(S, 0.02 * self.overlap)
        if self.overlap:  # Orbitals need not be normalised.
            norms = np.outer(*2 * [rng.uniform(0.5, 2, n)])
            self.H, self.S = [norms * A for A in self.H], norms * self.S

        self.options = {"tol": TOL, "spin_degeneracy": one_of(rng, 1, 2)}
        weights = np.ones(len(homes)) if rng.random() < 0.7 else rng.uniform(0.2, 1, len(homes))
        self.options["weights"], self.g = list(weights), self.options["spin_degeneracy"] * weights
        self.points = np.zeros((1, 3))
        if self.periodic:
            mesh = one_of(rng, (2, 1, 1), (3, 1, 1), (2, 2, 1))
            shift = one_of(rng, (0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0), (0.3, -0.1, 0))
            self.options |= {"kmesh": mesh, "kshift": shift}
            self.points = (np.array(list(np.ndindex(mesh))) + shift) / mesh

        pairs = [(at_k(A, k), at_k(self.S, k)) for A in self.H for k in self.points]
        energies = np.array([linalg.eigvalsh(*pair) for pair in pairs])
        self.low, self.high, self.dE = energies.min(), energies.max(), np.ptp(energies) / 2
        self.walls = rng.choice(n, one_of(rng, 0, 0, 0, 2), replace=False)
        for A in self.H:
            A[0, self.walls, self.walls] += 10 ** rng.uniform(5, 18)

    def extended(self, home, size):
        return with_neighbours(home, self.rng, size) if self.periodic else home[None]

    def random_like(self, A):
        """A Hermitian matrix on the pattern of A."""
        B = (A != 0) * self.rng.normal(size=A.shape).astype(A.dtype)
        B *= np.exp(1j * self.rng.normal(size=A.shape)) if A.dtype.kind == "c" else 1
        return (B + B[[0, 2, 1, 4, 3][: len(A)]].conj().swapaxes(1, 2)) / 2

    def states(self, H, k):
        """The eigenvalues and vectors at k, without those of the walls.

        They come from the pencil (S, H - sigma S), since LAPACK's error on H grows with the walls.
        """
        S, sigma = at_k(self.S, k), self.low - 3 * self.dE - 3
        theta, V = linalg.eigh(S, at_k(H, k) - sigma * S)
        theta, V = theta[len(self.walls) :][::-1], V[:, len(self.walls) :][:, ::-1]
        return sigma + 1 / theta, V / np.sqrt(theta)

    def mesh_states(self, H=None):
        """For each channel c and k-point: c, k, a full state's electrons, and the `states`."""
        return [
            (c, k, self.g[c] / len(self.points), *self.states(A, k))
            for c, A in enumerate(H or self.H)
            for k in self.points
        ]

    def some_energies(self, count):
        """Half of them are eigenvalues."""
        exact = self.rng.choice(self.states(self.H[0], self.points[0])[0], count)
        return np.where(np.arange(count) % 2, self.rng.uniform(self.low, self.high, count), exact)

    def methods(self, *others):
        """The methods to try. Only two promise an answer whatever the walls."""
        return ("auto", "poles", *(() if len(self.walls) else others))

    def warm(self):
        """A random temperature and count of electrons."""
        count = self.rng.uniform(0.1, 0.8) * self.n * self.g.sum()
        return self.dE * 10 ** self.rng.uniform(-2.5, -1), count

    def fermi_level(self, states, kT, electrons):
        def excess(mu):
            return sum(w * expit((mu - e) / kT).sum() for _, _, w, e, _ in states) - electrons

        return optimize.brentq(excess, self.low - 9 * self.dE, self.high + 9 * self.dE, xtol=1e-14)

    def frames(self):
        rng = self.rng
        yield Frame(self, np.arange(self.n))
        unit, zero = 10 ** rng.uniform(-9, 9), self.dE * one_of(rng, 0, 3, -100)
        teams, stop = int(rng.integers(1, 5)), one_of(rng, None, None, int(rng.integers(1, 4)))
        yield Frame(self, rng.permutation(self.n), unit, zero, teams, stop)


@dataclass
class Frame:
    """A way to pose a problem. Row i is its orbital `order[i]`, and E becomes unit (E + zero).

    With `stop`, a call is stopped at that report of its progress, and resumed from its checkpoint.
    """

    problem: Problem
    order: np.ndarray
    unit: float = 1.0
    zero: float = 0.0
    teams: int | None = None
    stop: int | None = None

    def energy(self, E):
        return self.unit * (E + self.zero)

    def original(self, E):
        return E / self.unit - self.zero

    def matrix(self, blocks):
        blocks = blocks[:, self.order][:, :, self.order]
        if len(blocks) == 1:
            return sparse.csr_matrix(blocks[0])
        R, i, j = at = blocks.nonzero()
        return Cell(self.problem.n, SHIFTS[R], i, j, blocks[at])

    def hamiltonian(self, H, S):
        return self.matrix(self.unit * (H + self.zero * S))

    def call(self, function, folder=None, functions=None, **arguments):
        """The result of a public call on the problem. A checkpoint cannot hold the `functions`."""
        p, functions = self.problem, functions or {}
        H, S = [self.hamiltonian(A, p.S) for A in p.H], self.matrix(p.S) if p.overlap else None
        arguments |= p.options | functions | {"teams": self.teams}
        if not (self.stop and folder):
            return function(H, S, **arguments)
        folder = folder / str(arguments.get("method"))
        saving = {"checkpoint": folder, "checkpoint_interval": 1e-9, "monitor": Stops(self.stop)}
        try:
            function(H, S, **arguments, **saving)
        except parerg.Stopped:
            assert folder.is_dir()
        return parerg.resume(folder, teams=1 + self.teams % 2, **functions)


class Stops(parerg.Monitor):
    def __init__(self, reports):
        self.left = reports

    def tick(self, task, fraction, state=None):
        self.left -= 1
        if not self.left:
            raise parerg.Stopped("by the test")


def expectations(A, V):
    return (V.conj() * (A @ V)).sum(axis=0).real


@seeded(38, 37, 27)
def test_green(seed, folder):
    p = Problem(seed)
    rng, n = p.rng, p.n
    heights = p.dE * 10 ** rng.uniform(-4, 0, 3) * rng.choice([-1, 1], 3)
    z, sites = p.some_energies(3) + 1j * heights, rng.integers(n, size=3)
    wanted = p.extended(1.0 * (rng.random((n, n)) < 0.03), 1) if rng.random() < 0.5 else None
    # A self-energy that absorbs on the side of its z, so that no G is singular.
    leads = np.zeros((n, 2), complex)
    leads[rng.integers(n, size=4), [0, 0, 1, 1]] = rng.normal(size=4) + one_of(rng, 0, 1j)
    leads *= one_of(rng, 0, 1, 1)

    def sigma(z):
        return leads @ leads.conj().T / (z - p.low + 1j * np.sign(z.imag))

    def inverses(H):
        matrices = [[E * at_k(p.S, k) - at_k(H, k) - sigma(E) for k in p.points] for E in z]
        return np.linalg.inv(matrices)

    exact = [inverses(H) for H in p.H]
    for f in p.frames():

        def self_energy(z, f=f):
            return f.matrix(f.unit * sigma(f.original(z))[None])

        pattern = None if wanted is None else f.matrix(wanted)
        asked = {"energies": f.energy(z), "pattern": pattern}
        asked["sites"] = np.argsort(f.order)[sites] if pattern is not None or seed % 2 else None
        functions = {"self_energy": self_energy} if leads.any() else {}
        found = f.call(parerg.green, folder, functions, **asked)
        for H, channel, at_energies in zip(p.H, found.channels, exact, strict=True):
            for j, G in enumerate(at_energies):
                close = {"atol": 1e-7 * abs(G).max(), "rtol": 0}
                if asked["sites"] is not None:
                    block = G.mean(axis=0)[np.ix_(sites, sites)]
                    assert_allclose(f.unit * channel.blocks[j], block, **close)
                if pattern is None and asked["sites"] is not None:
                    continue
                entries = found.gather(channel.matrices[j]).tocoo()
                cell, column = np.divmod(entries.col, n)
                R = (channel.matrices[j].shifts if p.periodic else SHIFTS)[cell]
                terms = G[:, f.order[entries.row], f.order[column]]
                values = (terms * np.exp(-2j * np.pi * p.points @ R.T)).mean(axis=0)
                assert_allclose(f.unit * entries.data, values, **close)
                assert entries.nnz >= np.count_nonzero(H if wanted is None else wanted)


@seeded(14, 23)
def test_dos(seed, folder):
    p = Problem(seed)
    E, width, A = p.some_energies(4), p.dE * 10 ** p.rng.uniform(-1.5, -0.5), p.random_like(p.H[0])
    exact = np.zeros((2, len(E)))
    for _, k, w, e, V in p.mesh_states():
        shapes = np.exp(-0.5 * ((e[:, None] - E) / width) ** 2) / np.sqrt(2 * np.pi) / width
        exact += w * np.array([np.ones(len(e)), expectations(at_k(A, k), V)]) @ shapes
    for f in p.frames():
        for method in p.methods("dense", "chebyshev"):
            accuracy = 0.1 if method == "chebyshev" else 1e-4
            asked = {"energies": f.energy(E), "broadening": f.unit * width, "accuracy": accuracy}
            found = f.call(
                parerg.dos, folder, observables={"A": f.matrix(A)}, method=method, **asked
            )
            values = f.unit * np.array([found.total, found.observables["A"]])
            errors = f.unit * np.array([found.error, found.observable_errors["A"]])
            # Six standard errors, since they are estimated from as few as 32 vectors.
            assert (abs(values - exact) <= 6 * errors + 1e-11 * exact.max()).all(), method
            assert errors[0].max() <= accuracy * exact[0].max(), method


@seeded(30, 21, 38)
def test_ldos(seed):
    p = Problem(seed)
    E, width = p.some_energies(3), p.dE * 10 ** p.rng.uniform(-4, 0)
    exact = np.zeros((p.n, len(E)))
    for g, H in zip(p.g, p.H, strict=True):
        for k in p.points:
            S = at_k(p.S, k)
            G = np.linalg.inv([(energy + 1j * width) * S - at_k(H, k) for energy in E])
            spectral = (G.conj().swapaxes(1, 2) - G) / (2j * np.pi)
            exact += g / len(p.points) * np.einsum("eij,ji->ie", spectral, S).real
    for f in p.frames():
        for method in p.methods("dense"):
            asked = {"energies": f.energy(E), "broadening": f.unit * width, "method": method}
            found = f.unit * f.call(parerg.ldos, **asked).gather()
            assert_allclose(found, exact[f.order], atol=0.2 * NEAR / width, err_msg=method)


@seeded(35, 49)
def test_bands(seed, folder):
    p = Problem(seed, periodic=True)
    rng, near, A = p.rng, NEAR * p.dE, p.random_like(p.H[0])
    path = [(0, 0, 0), one_of(rng, (0.5, 0, 0), (*rng.random(2), 0))]
    asked = {"path": path, "points": 3, "states": int(rng.integers(1, 7)), "lattice": np.eye(3)}
    mu, electrons = rng.choice(p.some_energies(2)), rng.uniform(0.1, 0.8) * p.n * p.g.sum()
    counted = rng.random() < 0.5
    if counted:
        e, w = np.hstack([(e, np.full(len(e), w)) for _, _, w, e, _ in p.mesh_states()])
        mu = np.sort(e)[np.searchsorted(np.cumsum(w[e.argsort()]), electrons)]
    for f in p.frames():
        for method in p.methods():
            given = {"electrons": electrons} if counted else {"mu": f.energy(mu)}
            given |= {"observables": {"A": f.matrix(A)}, "method": method}
            found = f.call(parerg.bands, folder, **asked, **given)
            assert abs(f.original(found.mu) - mu) <= near, method
            for H, channel in zip(p.H, found.channels, strict=True):
                for i, k in enumerate(found.k):
                    e, V = p.states(H, k)
                    shown = channel.first_band[i] + np.arange(asked["states"])
                    energies = f.original(channel.energies[i])
                    assert_allclose(energies, e[shown], atol=near, rtol=0, err_msg=method)
                    distance = abs(e - mu)
                    assert distance[shown].max() <= np.delete(distance, shown).min() + 4 * near
                    weights = expectations(at_k(A, k), V)
                    for j, weight in zip(shown, channel.observables["A"][i], strict=True):
                        # Only a state or a degenerate set that stands apart has a definite weight.
                        together = abs(e - e[j]) < 1e-3 * p.dE
                        if np.ptp(e[together]) < 1e-10 * p.dE:
                            assert weight == pytest.approx(weights[together].mean(), abs=1e-4)


@seeded(14, 38, 34)
def test_derivative(seed, folder):
    p = Problem(seed)
    (kT, electrons), states = p.warm(), p.mesh_states()
    mu = p.fermi_level(states, kT, electrons)
    dH, dS = [p.random_like(H) for H in p.H], p.overlap * p.random_like(p.S)
    exact = sum(
        w * expit((mu - e) / kT) @ expectations(at_k(dH[c], k), V)
        - w * (e * expit((mu - e) / kT)) @ expectations(at_k(dS, k), V)
        for c, k, w, e, V in states
    )
    method, counted = one_of(p.rng, *p.methods("dense", "folded")), p.rng.random() < 0.5
    for f in p.frames():
        given = {"electrons": electrons} if counted else {"mu": f.energy(mu)}
        given |= {"kT": f.unit * kT, "energy_density": p.overlap, "method": method}
        result = f.call(parerg.solve, folder, **given)
        changes = [f.hamiltonian(A, dS) for A in dH], f.matrix(dS) if p.overlap else None
        # The errors of the entries are taken as independent.
        size = np.linalg.norm(dH) + max(-p.low, p.high) * np.linalg.norm(dS)
        assert result.converged
        assert result.derivative(*changes) / f.unit == pytest.approx(exact, abs=NEAR * size)


@seeded(None, 34)
def test_self_consistent(seed):
    """With a repulsion, the free energy is convex in the populations, so the answer is unique."""
    p = Problem(seed)
    (_, electrons), kT = p.warm(), 0.05 * p.dE
    U, method = p.dE * p.rng.uniform(0.1, 1), one_of(p.rng, *p.methods())
    shape = (len(p.H), p.n)

    def potential(q):
        return U * (q - q.mean() + np.reshape(q, shape).sum(axis=0) - electrons / p.n)

    for f in p.frames():
        given = {"electrons": electrons, "kT": f.unit * kT, "method": method, "scf_tol": 1e-6}
        result = f.call(
            parerg.self_consistent, potential=lambda q, f=f: f.unit * potential(q), **given
        )
        V = np.reshape(result.potential / f.unit, shape)[:, np.argsort(f.order)]
        states = p.mesh_states(
            [H + (v[:, None] + v) * p.S / 2 for H, v in zip(p.H, V, strict=True)]
        )
        mu, q = p.fermi_level(states, kT, electrons), np.zeros(shape)
        for c, k, w, e, vectors in states:
            q[c] += w * (vectors.conj() * (at_k(p.S, k) @ vectors)).real @ expit((mu - e) / kT)
        found = [result.gather(channel.populations) for channel in result.channels]
        assert result.converged
        assert_allclose(found, q[:, f.order], atol=NEAR, rtol=0)
        assert_allclose(V, potential(q), atol=4 * U * (1e-6 + NEAR), rtol=0)


@seeded(None, 37)
def test_load_and_predict(seed, folder, comm):
    """The blocks of a periodic problem are summed, since Matrix Market has no lattice."""
    p = Problem(seed)
    p.points, p.options = np.zeros((1, 3)), p.options | {"kmesh": None, "kshift": None}
    (kT, electrons), states = p.warm(), p.mesh_states()
    mu, method = p.fermi_level(states, kT, electrons), one_of(p.rng, *p.methods("dense"))
    exact = sum(w * e @ expit((mu - e) / kT) for _, _, w, e, _ in states)
    for index, f in enumerate(p.frames()):
        S = p.S.sum(axis=0, keepdims=True)
        matrices = [f.hamiltonian(H.sum(axis=0, keepdims=True), S) for H in p.H] + [f.matrix(S)]
        *paths, overlap = files = [folder / f"{index}-{c}.mtx" for c in range(len(matrices))]
        for path, A in zip(files, matrices, strict=True) if comm.rank == 0 else ():
            io.mmwrite(path, A, precision=17, symmetry="general")
        comm.barrier()
        system = parerg.load(*paths, overlap=overlap if p.overlap else None)
        given = p.options | {"electrons": electrons, "kT": f.unit * kT, "method": method}
        result = parerg.solve(system, teams=f.teams, **given)
        energy = result.band_energy / f.unit - f.zero * electrons
        assert result.converged
        assert energy == pytest.approx(exact, abs=TOL * p.g.sum() * p.n * p.dE, rel=0)
        forecast = parerg.predict(system, ranks=4 * (f.teams or 1), teams=f.teams, **given)
        assert forecast.fits and forecast.n == p.n and method in ("auto", forecast.method)
        assert forecast.seconds > 0 and forecast.bytes_per_rank > 0


@pytest.mark.parametrize("wall", turns([1e13, 1e20]))
def test_a_wall_cuts_a_ring_into_a_chain(wall):
    """A diagonalisation would blur the chain's states, and has to say so if it is asked for."""
    ring = m.hops(12, periodic=True).toarray() + np.diag(wall * (np.arange(12) == 5))
    i, j = ring.nonzero()
    H, exact = Cell(12, SHIFTS[0 * i], i, j, ring[i, j]), -2 * np.cos(np.arange(5, 8) * np.pi / 12)
    asked = {"path": [(0, 0, 0)], "mu": 0.01, "states": 3}
    assert_allclose(parerg.bands(H, **asked).energies[0], exact, atol=1e-4)
    assert "may move the bands" in parerg.bands(H, method="dense", **asked).warnings[0]
    asked = {"energies": exact, "broadening": 1e-4}
    assert_allclose(parerg.dos(ring, **asked).total, 2e4 / np.sqrt(2 * np.pi), rtol=1e-3)
    assert_allclose(parerg.ldos(ring, **asked).total, 2e4 / np.pi, rtol=1e-3)
    for function in parerg.dos, parerg.ldos:
        with pytest.raises(parerg.AccuracyError, match="rounding spoils"):
            function(ring, method="dense", **asked)
