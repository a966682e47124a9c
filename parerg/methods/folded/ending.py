"""Fills the last level's states up to one Fermi level for all channels."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from parerg.methods.contract import Eigenpairs, Problem
from parerg.methods.folded.cores import Core
from parerg.numerics.occupations import entropy, fermi, fill_warm

WHOLE = 0.2  # the states below a core must be this near to a whole number


@dataclass(frozen=True)
class Ending:
    """The last change in rho for each channel, and what the last level knows.

    `stairs` are energies, and the electrons that fit below them. A window that has `missed` the
    Fermi level leaves wrong occupations, even where that costs little energy.
    """

    deltas: list[np.ndarray]
    mu: float
    error: float
    entropy: float
    stairs: tuple[np.ndarray, np.ndarray]
    dim: int
    order: int = 0
    homo: float | None = None
    lumo: float | None = None
    pairs: list[Eigenpairs] = field(default_factory=list)
    missed: bool = False


def filled(
    problem: Problem,
    cores: list[Core],
    counts: list[float],
    dim: int,
    ends: np.ndarray,
    shell: float,
    span: float,
) -> Ending:
    """Finish levels whose rho holds `counts` states so far.

    `ends` are the window's lowest, middle and highest energy, `shell` is the noise in an energy,
    and `span` the width of the whole spectrum.
    """
    spectra, kT = [core.spectrum for core in cores], problem.kT
    weights = np.array([channel.weight for channel in problem.channels])
    found = np.array(
        [n + s.rim_count - s.states @ s.occupation for n, s in zip(counts, spectra, strict=True)]
    )
    # A flat band's size comes from a trace, and is whole too.
    sizes = [
        np.where(abs(s.states - s.states.round()) < WHOLE, s.states.round(), s.states)
        for s in spectra
    ]
    below = np.where(abs(found - found.round()) < WHOLE, found.round(), found)
    energies = np.concatenate([s.energies for s in spectra])
    room = np.concatenate([w * size for w, size in zip(weights, sizes, strict=True)])
    rim = np.concatenate([s.rim_energies for s in spectra])
    error = weights @ [s.error for s in spectra]
    if all(len(s.energies) == s.states.sum() for s in spectra):
        error += span * weights @ (abs(found - found.round()) >= WHOLE)

    left = None if problem.electrons is None else problem.electrons - weights @ below
    held = None if left is None else float(np.clip(left, 0, room.sum()))
    occupation, homo, lumo, mu = np.zeros(0), None, None, problem.mu
    if len(energies):
        filling = fill_warm(energies, room, held, mu, shell, kT)
        occupation, homo, lumo, mu = filling.occupation, filling.homo, filling.lumo, filling.mu
    if mu is None or (problem.mu is None and None in (homo, lumo)):
        floor = max(rim[rim < ends[1]], default=ends[0]) if homo is None else homo
        ceiling = min(rim[rim > ends[1]], default=ends[2]) if lumo is None else lumo
        mu = float(floor + ceiling) / 2
    if kT:
        tails = fermi(abs(np.append(rim, energies[occupation % 1 == 0]) - mu), 0.0, kT)
        error += weights.max() * tails.sum() * (ends[2] - ends[0])
    shared = abs(energies - mu) <= 2 * shell
    error += room[shared] @ abs(energies[shared] - mu)

    parts = np.split(occupation, np.cumsum([len(s.energies) for s in spectra])[:-1])
    spread, weight = 0.0, weights @ [s.weight for s in spectra]
    if left is not None and held is not None:
        error += abs(left - held) * span
        # What noise leaves of the count is put at the Fermi level, where it costs no energy.
        placed = weights @ [n + s.states @ f for n, s, f in zip(found, spectra, parts, strict=True)]
        residual = weights @ below + held - placed
        if weight > 0.5 * weights.min():
            spread, error = residual / weight, error + abs(residual) * (ends[2] - ends[0]) / 2
    deltas = [
        core.delta(f - core.spectrum.occupation, spread)
        for core, f in zip(cores, parts, strict=True)
    ]

    order = np.argsort(energies)
    totals = weights @ below + np.append(0, np.cumsum(room[order]))
    stairs = np.repeat(energies[order], 2), np.repeat(totals, 2)[1:-1]
    pairs = [_nearest(core, mu, problem.states) for core in cores] if problem.states else []
    disorder = float(room @ entropy(occupation)) if kT else 0.0
    missed = abs((left or 0) - (held or 0)) > 0.1 * np.sqrt(problem.tol) * weights.min()
    return Ending(deltas, mu, float(error), disorder, stairs, dim, 0, homo, lumo, pairs, missed)


def _nearest(core: Core, mu: float, count: int) -> Eigenpairs:
    """The core's eigenpairs nearest to mu."""
    spectrum = core.spectrum
    level = np.repeat(
        np.arange(len(spectrum.energies)), np.minimum(spectrum.states.round(), count).astype(int)
    )
    chosen = np.sort(level[np.argsort(abs(spectrum.energies[level] - mu), kind="stable")[:count]])
    return Eigenpairs(spectrum.energies[chosen], core.vectors(chosen))
