"""Fills the last level's states up to one Fermi level for all channels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from parerg.methods.contract import Eigenpairs, Problem
from parerg.methods.folded.error import ErrorBudget, unseen_spread
from parerg.methods.folded.last_level.states import WindowSpectrum, WindowStates
from parerg.numerics.occupations import TAIL, Filling, entropy, fermi, fill_warm

WHOLE = 0.2  # a count of states must be this near to a whole number, and is then rounded
MISSED = 0.1  # times sqrt(tol) states: half of what one entry of rho may be off by
MU_SHARE = 0.5  # of the bound on mu: what the states that are not resolved may shift it by
ONE_STATE = 0.5  # a G with a smaller trace has no state at the Fermi level


@dataclass(frozen=True)
class LastLevel:
    """The last change in rho for each channel, and what the last level knows.

    `integrated_dos` is energies, and the electrons that fit below them. A window that has `missed`
    the Fermi level leaves wrong occupations, even where that costs little energy. `mu_is_loose`
    where it may be off by more than sqrt(tol) dE, which happens in a gap at kT > 0.
    """

    deltas: list[np.ndarray]
    mu: float
    entropy: float
    integrated_dos: tuple[np.ndarray, np.ndarray]
    dim: int
    order: int = 0
    homo: float | None = None
    lumo: float | None = None
    eigenpairs: list[Eigenpairs] = field(default_factory=list)
    missed: bool = False
    mu_is_loose: bool = False


def occupy(
    problem: Problem,
    states: list[WindowStates],
    counts: list[float],
    dim: int,
    ends: np.ndarray,
    resolved: np.ndarray,
    shell: float,
    width: float,
    budget: ErrorBudget,
) -> LastLevel:
    """Give each resolved state the occupation f(E) in place of the one that it has in rho so far.

    `counts` is each channel's Tr rho so far. `ends` are the window's lowest, middle and highest
    energy, and all states between the two energies `resolved` are among the `states`. `shell` is
    the noise in an energy, and `width` that of the whole spectrum.
    """
    spectra, kT = [channel.spectrum for channel in states], problem.kT
    weights = np.array([channel.weight for channel in problem.channels])
    # The states below the resolved ones are full. Their number comes from traces, but is whole.
    pairs = zip(counts, spectra, strict=True)
    traced = np.array([states_below(n, s) for n, s in pairs])
    below = weights @ _rounded(traced)
    energies = np.concatenate([s.energies for s in spectra])
    room = np.concatenate(
        [g * _rounded(s.degeneracy) for g, s in zip(weights, spectra, strict=True)]
    )
    budget.charge("flat band", weights @ [s.error for s in spectra])
    if all(len(s.energies) == s.degeneracy.sum() for s in spectra):
        budget.charge("miscount", width * weights @ (abs(traced - traced.round()) >= WHOLE))

    left = None if problem.electrons is None else problem.electrons - below
    held = None if left is None else float(np.clip(left, 0, room.sum()))
    rim = np.concatenate([s.rim_energies for s in spectra])
    filling = _fill(energies, room, held, problem, shell, width)
    if problem.mu is None and None in (filling.homo, filling.lumo):
        filling = replace(filling, mu=_middle_of_gap(filling, rim, ends))
    f, mu, window_width = filling.occupation, filling.mu, ends[2] - ends[0]
    if kT:
        tails = fermi(abs(np.append(rim, energies[f % 1 == 0]) - mu), 0.0, kT)
        budget.charge("thermal tails", weights.max() * tails.sum() * window_width)
    shared = abs(energies - mu) <= 2 * shell
    budget.charge("shared levels", room[shared] @ abs(energies[shared] - mu))

    by_channel = np.split(f, np.cumsum([len(s.energies) for s in spectra])[:-1])
    multiple, trace_G, homeless = 0.0, weights @ [s.trace_G for s in spectra], 0.0
    if left is not None and held is not None:
        homeless = abs(left - held)
        budget.charge("miscount", homeless * width)
        # What noise leaves of the count is put at the Fermi level, as a multiple of G.
        filled = [s.degeneracy @ part for s, part in zip(spectra, by_channel, strict=True)]
        residual = below + held - weights @ (traced + filled)
        if trace_G > ONE_STATE * weights.min():
            multiple = residual / trace_G
            budget.charge("miscount", abs(residual) * window_width / 2)

    loose = bool(kT) and held is not None
    if loose and None not in (filling.homo, filling.lumo):
        outside = np.array([below, problem.capacity - below - room.sum()])
        shift = _unresolved_shift((energies - mu) / kT, room, (resolved - mu) / kT, outside)
        loose = kT * shift > MU_SHARE * np.sqrt(problem.tol) * width / 2

    order = np.argsort(energies)
    totals = below + np.append(0, np.cumsum(room[order]))
    return LastLevel(
        deltas=[
            channel.delta(part - channel.spectrum.occupation, multiple)
            for channel, part in zip(states, by_channel, strict=True)
        ],
        mu=mu,
        entropy=float(room @ entropy(f)) if kT else 0.0,
        integrated_dos=(np.repeat(energies[order], 2), np.repeat(totals, 2)[1:-1]),
        dim=dim,
        homo=filling.homo,
        lumo=filling.lumo,
        eigenpairs=[_nearest(s, mu, problem.states) for s in states] if problem.states else [],
        missed=homeless > MISSED * np.sqrt(problem.tol) * weights.min(),
        mu_is_loose=bool(loose),
    )


def states_below(count: float, spectrum: WindowSpectrum) -> float:
    """Return the number of states below the resolved ones, given the `count` Tr rho so far."""
    return float(count + spectrum.rim_count - spectrum.degeneracy @ spectrum.occupation)


def _rounded(counts: np.ndarray) -> np.ndarray:
    return np.where(abs(counts - counts.round()) < WHOLE, counts.round(), counts)


def _fill(
    energies: np.ndarray,
    room: np.ndarray,
    electrons: float | None,
    problem: Problem,
    shell: float,
    width: float,
) -> Filling:
    """f(E) for states that hold `room` electrons each.

    States within `shell` of each other may be one degenerate level, and are filled alike. But the
    promise allows that only within sqrt(tol) dE of mu. Where the Fermi function is wider than
    that, only a spread that it cannot show is evened out.
    """
    mu, kT = problem.mu, problem.kT
    if not len(energies):
        return Filling(np.zeros(0), mu or 0.0, None, None)
    filling = fill_warm(energies, room, electrons, mu, shell, kT)
    if TAIL * kT <= np.sqrt(problem.tol) * width / 2:
        return filling
    finer = fill_warm(energies, room, electrons, mu, min(shell, unseen_spread(problem)), kT)
    return replace(finer, homo=filling.homo, lumo=filling.lumo)


def _middle_of_gap(filling: Filling, rim: np.ndarray, ends: np.ndarray) -> float:
    """Where an edge of the gap is not resolved, the rim or the window's end stands in for it."""
    homo, lumo = filling.homo, filling.lumo
    floor = max(rim[rim < ends[1]], default=ends[0]) if homo is None else homo
    ceiling = min(rim[rim > ends[1]], default=ends[2]) if lumo is None else lumo
    return float(floor + ceiling) / 2


def _unresolved_shift(
    x: np.ndarray, room: np.ndarray, resolved: np.ndarray, outside: np.ndarray
) -> float:
    """The most that the states which are not resolved could move mu. Energies are (E - mu) / kT.

    At worst the room `outside` lies at the very ends of the `resolved` range. It then holds N'
    holes and electrons, while the resolved states give dN / dmu = sum of f (1 - f). The shift is
    ln(1 + N' / (dN / dmu)) at most, and logarithms keep both from underflowing in a gap.
    """
    ends = np.array([-min(resolved[0], x.min()), max(resolved[1], x.max())])
    carriers = np.log(np.maximum(outside, 1e-300)) - np.logaddexp(0, ends)
    carriers[outside < WHOLE * room.min()] = -np.inf
    slope = logsumexp(np.log(room) - np.logaddexp(0, x) - np.logaddexp(0, -x))
    return float(np.logaddexp(0, np.logaddexp(*carriers) - slope))


def _nearest(states: WindowStates, mu: float, count: int) -> Eigenpairs:
    """The `count` resolved eigenpairs nearest to mu."""
    spectrum: WindowSpectrum = states.spectrum
    copies = np.minimum(spectrum.degeneracy.round(), count).astype(int)
    level = np.repeat(np.arange(len(spectrum.energies)), copies)
    chosen = np.sort(level[np.argsort(abs(spectrum.energies[level] - mu), kind="stable")[:count]])
    return Eigenpairs(spectrum.energies[chosen], states.vectors(chosen))
