"""The level loop: expand, block, and at last diagonalise."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from parerg.errors import AccuracyError, InputError
from parerg.linalg.eigen import eigh_small
from parerg.linalg.petsc.matrix import Matrix, matrices_freed
from parerg.linalg.petsc.products import pulsing
from parerg.methods.contract import Level, Monitor, Problem, Solution
from parerg.methods.paper.blocking import Blocking, orthonormalise, project
from parerg.methods.paper.checkpoint import pack_level, unpack_level
from parerg.methods.paper.density import density
from parerg.methods.paper.foe import Expansion, bounds, neighbourhood, order_estimate
from parerg.methods.paper.overlap import loewdin
from parerg.methods.paper.pivoting import pivot_columns
from parerg.methods.paper.progress import Progress
from parerg.methods.paper.settings import Settings
from parerg.methods.paper.telescope import Sum, Term, telescope, total_entropy
from parerg.numerics.chebyshev import MAX_ORDER

SMALL = 32  # a space that is diagonalised at once
LARGEST = 8192  # the most that one rank is asked to diagonalise
RESOLVED_DIGITS = 4
COLDEST = 1e8  # beta times the half width of H, beyond which levels are lost in what is dropped


def run(problem: Problem, monitor: Monitor, method: str) -> Solution:
    """Solve by "foe", "erg", "feshbach" or "mean-field"."""
    settings, progress = Settings.of(problem, method), Progress(monitor, problem.comm)
    with matrices_freed(problem.comm), pulsing(progress.pulse):
        solution = _solve(problem, settings, progress)
        progress.kept.clear()
    return solution


def _solve(problem: Problem, settings: Settings, progress: Progress) -> Solution:
    comm, channel, method = problem.comm, problem.channels[0], settings.method
    monitor = progress.monitor
    levels = [level for level, _ in monitor.saved]
    terms = [unpack_level(stored, comm) for _, stored in monitor.saved]
    for term in terms[:-1]:
        term.K = term.A = None
    mask = None if settings.radius is None else neighbourhood(channel, settings.radius)
    zoom = Zoom(problem, settings, mask, terms, progress)

    while not terms or terms[-1].U is not None:
        started = time.perf_counter()
        dim, fill = zoom.descend()
        seconds = comm.bcast(time.perf_counter() - started)
        energy = zoom.contributions(zoom.total())[-1]
        levels.append(Level(len(levels), dim, terms[-1].order, fill, energy, seconds))
        monitor.level(levels[-1], partial(pack_level, terms[-1], comm))

    total = zoom.total()
    zoom.check_count(total)
    rho = density(terms, total.deltas, channel.pattern, settings.drop, mask, progress)
    if not any(np.iscomplexobj(M.local) for M in (channel.H, channel.S) if M is not None):
        rho = rho.with_values(rho.local.data.real.copy())
    warnings = [f"method {method} promises no tolerance and estimates no error"]
    if method == "foe" and problem.kT == 0:
        warnings.append(
            f"foe gives the density matrix at beta = {terms[0].beta:.6g}, not at kT = 0"
        )
    # Below level 0 an eigenvalue may be a ghost.
    edges = total.step if len(terms) == 1 else None
    return Solution(
        density=[rho],
        mu=total.mu,
        levels=[
            replace(level, contribution=energy)
            for level, energy in zip(levels, zoom.contributions(total), strict=True)
        ],
        error=None,
        homo=edges.homo if edges else None,
        lumo=edges.lumo if edges else None,
        entropy=channel.weight * total_entropy(terms, total.mu) if problem.kT > 0 else 0.0,
        warnings=warnings + [warning for term in terms for warning in term.warnings],
    )


@dataclass(frozen=True)
class Zoom:
    """The levels so far, and the step to the next."""

    problem: Problem
    settings: Settings
    mask: Matrix | None
    terms: list[Term]
    progress: Progress

    def total(self) -> Sum:
        """The sum of the levels so far, at the chemical potential that they call for."""
        electrons, weight = self.problem.electrons, self.problem.channels[0].weight
        states = None if electrons is None else electrons / weight
        return telescope(self.terms, states, self.problem.mu)

    def check_count(self, total: Sum) -> None:
        """The count can be too steep a function of mu for the digits that mu has."""
        problem, pairs = self.problem, zip(self.terms, total.deltas, strict=True)
        count = problem.channels[0].weight * sum(delta @ term.traces[:, 0] for term, delta in pairs)
        wanted = count if problem.electrons is None else problem.electrons
        if not abs(count - wanted) <= 1e-6 * problem.capacity:
            raise AccuracyError(
                f"method {self.settings.method} finds no mu for {wanted:.9g} electrons, and gets "
                f"{count:.9g}; move the zero of energy into the band, or use method folded"
            )

    def contributions(self, total: Sum) -> list[float]:
        """What each level adds to the band energy."""
        units = self.problem.channels[0].weight * np.array([self.terms[0].centre, 1.0])
        pairs = zip(self.terms, total.deltas, strict=True)
        return [float(delta @ term.traces @ units) for term, delta in pairs]

    def descend(self) -> tuple[int, float]:
        """Add the next level. Returns its dimension and the fill of its Hamiltonian."""
        settings, progress, index = self.settings, self.progress, len(self.terms)
        progress.title = f"level {index}"
        progress.tick("bounds")
        before = self.terms[-1] if index else None
        if before is None:
            H, Z = self._orthogonal_hamiltonian()
            centre, half_width = progress.once("bounds", lambda: list(bounds(H)))
            half_width = max(half_width, 1e-7 * abs(centre))  # leave digits for mu
            A = K = H.shifted(-centre)
        else:
            assert before.K is not None and before.A is not None
            offset, half_width = progress.once("bounds", partial(bounds, before.K))
            if not before.K.norm():  # a flat band at mu, which has no scale of its own
                half_width = self.terms[0].half_width / COLDEST
            K, A, Z, centre = before.K.shifted(-offset), before.A, None, before.mu + offset
            before.K = before.A = None
        beta_before = before.beta if before else None
        beta = settings.beta(beta_before, half_width)
        if beta_before and self._coldest(beta):
            beta = COLDEST / self.terms[0].half_width
        order = settings.order or order_estimate(beta * half_width, settings.digits)
        term = Term(centre, half_width, beta, beta_before, order, np.empty((0, 2)), Z=Z)
        if self._ends_here(K.shape[0], term):
            self.terms.append(self._diagonalised(term, K, A))
        else:
            self._expand(term, K, A)
        progress.kept.clear()
        return K.shape[0], K.fill()

    def _orthogonal_hamiltonian(self) -> tuple[Matrix, Matrix | None]:
        """H_0 = Z H Z, and Z = S^(-1/2) if there is an overlap."""
        channel = self.problem.channels[0]
        H = Matrix.from_rows(channel.H)
        if channel.S is None:
            return H, None
        return loewdin(H, Matrix.from_rows(channel.S), self.settings.drop, self.progress)

    def _ends_here(self, dim: int, term: Term) -> bool:
        """Whether to diagonalise: the space is small, or blocking may not or cannot go on."""
        settings, terms = self.settings, self.terms
        if settings.method == "foe":
            return False
        if dim <= SMALL or len(terms) == settings.max_levels:
            return True
        if not terms:
            return False
        assert terms[-1].U is not None and term.beta is not None
        stalled = terms[-1].U.shape[0] == dim and len(terms) > 1
        dearer = settings.order is None and term.order >= dim
        return (stalled or dearer or self._coldest(term.beta)) and dim <= LARGEST

    def _coldest(self, beta: float) -> bool:
        return beta >= COLDEST / self.terms[0].half_width

    def _diagonalised(self, term: Term, K: Matrix, A: Matrix) -> Term:
        """The last level, from the eigenvectors of K = H_n - centre."""
        comm, dim = K.comm, K.shape[0]
        if dim > LARGEST:
            raise InputError(
                f"level {len(self.terms)} has {dim} dimensions, and the last may have {LARGEST}; "
                "allow more levels, use a larger cut, or use method folded"
            )
        self.progress.tick("diagonalisation")
        whole = K.gather()
        energies, vectors = (None, None) if whole is None else eigh_small(np.array(whole))
        V = Matrix.scatter(vectors, comm)
        observed = comm.allreduce(np.einsum("ij,ij->j", V.local.conj(), (A @ V).local).real)
        return replace(
            term,
            beta=self.settings.final_beta if self.settings.kT > 0 else None,
            order=0,
            traces=np.column_stack([np.ones(dim), observed]),
            energies=comm.bcast(energies),
            vectors=V,
        )

    def _expand(self, term: Term, K: Matrix, A: Matrix) -> None:
        """Add a level as a series in K = H_n - centre, and block it unless it is the last."""
        settings, progress, index = self.settings, self.progress, len(self.terms)
        assert term.beta is not None
        beta_s = term.beta * term.half_width
        if term.order > MAX_ORDER:
            raise AccuracyError(
                f"level {index} needs order {term.order} for beta = {term.beta:.6g}, and the "
                f"limit is {MAX_ORDER}; use a smaller beta0 or q, or method folded"
            )
        if term.order < (needed := order_estimate(beta_s, RESOLVED_DIGITS)):
            term.warnings.append(
                f"level {index}: order {term.order} cannot resolve beta = {term.beta:.6g}; "
                f"{RESOLVED_DIGITS} digits need order {needed}"
            )
        term.H_s = (K * (1 / term.half_width)).pruned(settings.drop)
        expansion = Expansion(term.H_s, term.order, settings.drop, self.mask)
        term.traces = progress.once("moments", lambda: expansion.moments(A, progress))
        self.terms.append(term)
        if settings.method == "foe" or term.beta >= settings.final_beta or self._coldest(term.beta):
            return
        term.mu = progress.once("mu", lambda: self.total().mu)
        if (U := progress.once("U", lambda: self._basis(term, expansion))) is not None:
            progress.tick("projection")
            term.U, term.A = U, project(A, U, settings.drop)
            term.K = self._blocked(term, K.shifted(term.centre - term.mu), U)

    def _basis(self, term: Term, expansion: Expansion) -> Matrix | None:
        """U = C S^(-1/2) from the pivoted columns C of G; None in a gap, where G vanishes."""
        cut, drop, progress = self.settings.cut, self.settings.drop, self.progress
        if "C" not in progress.kept:
            series = term.pseudo_projector(term.mu)
            G = progress.once("G", lambda: expansion.series(series, "G", progress).pruned(drop))
            # The floor keeps the errors of the series out of the basis.
            chosen = pivot_columns(G, cut, cut / 100, partial(progress.tick, "pivoting"))
            progress.kept["C"] = progress.kept.pop("G").columns(chosen)
        C = progress.kept["C"]
        return orthonormalise(C, cut, drop, progress) if C.shape[1] else None

    def _blocked(self, term: Term, K: Matrix, U: Matrix) -> Matrix:
        """H_(n+1) - mu from K = H_n - mu."""
        method, drop = self.settings.method, self.settings.drop
        inside = project(K, U, drop)
        if method == "erg" or U.shape[0] == U.shape[1]:
            return inside
        blocking = Blocking(K, U, inside, drop)
        if method == "mean-field":
            return (inside + blocking.mean_field(term.mu, self.terms[0].half_width)).pruned(drop)
        assert term.beta is not None
        self_energy, detuning = blocking.feshbach(term.beta, self.progress, self.settings.direct)
        if detuning:
            term.warnings.append(
                f"level {len(self.terms) - 1}: the Q block is singular at mu = {term.mu:.9g}, "
                f"so the self-energy is taken at mu {detuning:+.3g}"
            )
        return (inside + self_energy).pruned(drop / 100)
