"""Level 0's density matrix on the wanted entries, from as many probes as its measured error needs.

rho_ij and rho_ji come from different probes, so half their difference, the asymmetry, is
distributed like the error of their mean. It sees every row. Where it is too large, a round with
more colours follows, and the rounds are averaged with weights that are their inverse variances.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parerg.linalg import patterns
from parerg.linalg.chebyshev.recurrence import recurrence
from parerg.linalg.copies import team_copy
from parerg.linalg.graph.colouring import SHORTEST
from parerg.methods.contract import Problem
from parerg.methods.folded.error import ProbingLimits, rounding_in_single
from parerg.methods.folded.filters.series import density_series
from parerg.methods.folded.probing.panels import Panels, Round, Sums
from parerg.methods.folded.probing.reach import Reach
from parerg.methods.folded.setup.hamiltonian import OrthogonalHamiltonian
from parerg.methods.folded.setup.plan import ALWAYS_EXACT, MOST_COLOURS, team_count
from parerg.parallel.comm import summed
from parerg.parallel.events import phase
from parerg.parallel.runtime import MPI
from parerg.parallel.teams import Teams

DIAGONAL_PEAK = 3  # standard deviations: the largest error that the exact columns let us expect
SPAN = 0.25  # times the ripple: how far rho's series may be from a combination of those that ran
MOST_MIXING = 10  # the sum of such a combination's weights: more would magnify the noise


@dataclass(frozen=True)
class Noise:
    """The largest error of an `entry`, and the deviations of Tr rho and of Tr rho (H - mu)."""

    entry: float = 0.0
    count: float = 0.0
    energy: float = 0.0


@dataclass
class Progress:
    """The `mean` of the `finished` rounds, its `weight`, and the round that is `running`.

    The weight is an inverse variance. `radius` is that of the last colouring, and 0 where each
    row had a probe of its own.
    """

    finished: int = 0
    radius: int = 0
    weight: float = 0.0
    mean: Sums | None = None
    running: Round | None = None


class Probing:
    """One channel's rho = (1 - X) / 2, for each row of `steps`, a Chebyshev series for X.

    The first row decides the probes. `mu` is the energy from which the noise in E is measured.
    """

    def __init__(
        self,
        problem: Problem,
        hamiltonian: OrthogonalHamiltonian,
        bounds: tuple[float, float],
        steps: np.ndarray,
        mu: float,
        limits: ProbingLimits,
    ) -> None:
        self.problem, self.hamiltonian, self.H = problem, hamiltonian, hamiltonian.H
        self.bounds, self.mu, self.limits, self.order = bounds, mu, limits, steps.shape[1] - 1
        self.series = density_series(steps)
        self.single = limits.allow_single(self.order) and problem.engine != "petsc"
        self.progress, self.noise = Progress(), Noise()
        self._mixture = np.eye(len(steps))[0]
        self._panels: Panels | None = None

    @property
    def reach(self) -> Reach:
        """The exact columns. Collective."""
        return self.hamiltonian.reach(self.bounds, self.series[0], self.problem.engine)

    def run(self, tick: Callable[[float], None]) -> None:
        """Run rounds until the noise is within the limits. Collective."""
        progress, H = self.progress, self.H
        teams = Teams(H.comm, team_count(H.n, H.comm.size, self.problem.teams))
        copy = team_copy(H, teams)
        settings = self.bounds, self.problem.engine
        steps = self.hamiltonian.steps(*settings) if copy is H else recurrence(copy, *settings)
        while True:
            if progress.running is None:
                with phase("Probe"):
                    if (excess := self._excess()) <= 1 and progress.finished:
                        return
                    progress.running = self._next_round(excess)
            with phase("Series0"):
                arguments = self.series, progress.running, progress.finished + 1
                self._panels = Panels(copy, steps, teams, *arguments)
                self._panels.run(self.single, tick)
            self._panels = None
            self._average(progress.running.sums)

    def saved_progress(self) -> Progress:
        """Return the progress, with the finished panels of all teams in it. Collective."""
        if self._panels is not None:
            self._panels.collect()
        return self.progress

    def _excess(self) -> float:
        """Measure the noise so far, and return the factor by which it passes its limits."""
        mean, H, limits = self.progress.mean, self.H, self.limits
        if mean is None or not self.progress.radius:
            self.noise = Noise()
            return 0.0
        asymmetry = abs(self._asymmetry(mean))
        # An entry's own variance is twice that of the asymmetry. It serves for the diagonal too.
        hops = np.maximum(np.diff(H.local.indptr) - 1, 1)
        variance = 2 * patterns.row_sums(H, asymmetry**2) / hops
        scale = patterns.row_sums(H, abs(H.local.data - self.mu * patterns.on_diagonal(H)))
        sums = summed(H.comm, np.array([variance.sum(), variance @ scale**2, scale @ scale]))
        # The exact columns show if the diagonal is worse. That variance is in the weight.
        shortfall = max(1 / self.progress.weight - sums[0] / H.n, 0)
        # The errors of rows j and k share the term rho_jk, which doubles the variance of a sum.
        count, energy = np.sqrt(2 * (sums[:2] + shortfall * np.array([H.n, sums[2]])))
        largest = max(asymmetry.max(initial=0), DIAGONAL_PEAK / np.sqrt(self.progress.weight))
        self.noise = Noise(H.comm.allreduce(largest, op=MPI.MAX), float(count), float(energy))
        return max(self.noise.entry / limits.entry, count / limits.count, energy / limits.energy)

    def _asymmetry(self, sums: Sums) -> np.ndarray:
        rho = self.H.with_values(np.ascontiguousarray(sums.entries[:, 0]))
        return (rho.local.data - rho.adjoint().local.data) / 2

    def _next_round(self, excess: float) -> Round:
        """Colour the rows for a noise that is within its limits, by what the last round showed."""
        H, progress, radius = self.H, self.progress, 0
        colours, count = np.arange(H.start, H.start + H.local.shape[0], dtype=np.int32), H.n
        if H.n > ALWAYS_EXACT and self.limits.entry:
            deviation = self.limits.deviation(H.n)
            if progress.finished:
                deviation = min(deviation, 1 / np.sqrt(progress.weight)) / excess
            radius, expected = self.reach.ball(deviation)
            # The columns may have missed the rows at fault, so the radius grows in any case.
            radius = max(radius, progress.radius + (SHORTEST // 2 << progress.finished) // 2)
            shared = self.reach.graph.colours(radius) if expected < MOST_COLOURS * H.n else colours
            needed = 1 + H.comm.allreduce(int(shared.max(initial=0)), op=MPI.MAX)
            if needed < MOST_COLOURS * H.n and radius < SHORTEST * H.n:
                colours, count = shared, needed
        progress.radius = radius if count < H.n else 0
        return Round(colours, np.zeros(count, bool), Sums.zeros(H, self.series))

    def _average(self, new: Sums) -> None:
        """Take a finished round into the mean. One with a probe for each row replaces it."""
        progress, H = self.progress, self.H
        assert progress.running is not None
        if progress.radius:
            squares = H.comm.allreduce(float((abs(self._asymmetry(new)) ** 2).sum()))
            hops = max(H.comm.allreduce(H.local.nnz) - H.n, 1)
            diagonal = self.reach.diagonal_variance(progress.running.colours)
            weight = 1 / max(2 * squares / hops, diagonal, 1e-60)
            progress.weight += weight
            if (old := progress.mean) is not None:
                share = 1 - weight / progress.weight
                new.entries += share * (old.entries - new.entries)
                new.traces += share * (old.traces - new.traces)
        progress.mean, progress.running, progress.finished = new, None, progress.finished + 1

    @property
    def rounding(self) -> float:
        """The error of an occupation that single precision has caused."""
        return rounding_in_single(self.order) * self.single

    def traces(self) -> np.ndarray:
        """Return Tr T_k(H) for each k of the series, as the probes give it."""
        assert self.progress.mean is not None
        return self.progress.mean.traces

    def turn_to(self, step: np.ndarray, ripple: float) -> bool:
        """Make `delta` that of another series for X, if it is a combination of those that ran."""
        wanted, known = density_series(step[: self.order + 1]), self.series.T
        mixture = np.linalg.lstsq(known, wanted, rcond=None)[0]
        if abs(known @ mixture - wanted).sum() > SPAN * ripple or abs(mixture).sum() > MOST_MIXING:
            return False
        self._mixture = mixture
        return True

    def delta(self) -> np.ndarray:
        """Return the Hermitian part of the probed rho, stored like H. Collective."""
        assert self.progress.mean is not None
        rho = self.H.with_values(self.progress.mean.entries @ self._mixture)
        return (rho.local.data + rho.adjoint().local.data) / 2
