"""Fills the levels of a full diagonalisation."""

import time

import numpy as np

from parerg.linalg.patterns import diagonal, trace_terms
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Eigenpairs, Level, Monitor, Problem, Solution, State
from parerg.methods.dense.cost import check_size
from parerg.methods.dense.products import spectral_sum
from parerg.methods.dense.soundness import is_sound
from parerg.methods.dense.spectra import Spectrum, overlap_ends, spectra
from parerg.numerics.occupations import entropy, fill_warm
from parerg.numerics.overlap import RESOLUTION, refusal
from parerg.parallel.comm import summed

# Levels this close, relative to the half width, are one level. The tolerance may ask for less.
DEGENERATE = 1e-10


def run(problem: Problem, monitor: Monitor) -> Solution:
    """rho = sum_k f(e_k) v_k v_k*. Nothing can be saved before the end."""
    began, channels, n = time.perf_counter(), problem.channels, problem.channels[0].H.n
    check_size(problem)
    found = list(spectra(problem, monitor))
    energies = np.concatenate([spectrum.energies for spectrum in found])
    weights = np.repeat([channel.weight for channel in channels], n)
    half_width = float(np.ptp(energies)) / 2
    # A spectrum that is one level has only the accuracy of its entries.
    floor = RESOLUTION * float(abs(energies).max())
    bulk = _bulk_width(energies)
    width = min(problem.tol, DEGENERATE) * bulk / 2 + floor
    filling = fill_warm(energies, weights, problem.electrons, problem.mu, width, problem.kT)
    occupations = filling.occupation.reshape(len(channels), n)

    density, errors = [], []
    for channel, spectrum, f in zip(channels, found, occupations, strict=True):
        density.append(spectral_sum(spectrum.vectors, f, channel.pattern))
        errors.append(_error(channel, spectrum, f, density[-1]))
        if channel.S is not None:
            allowed = (problem.tol * half_width + 8 * floor) * channel.weight * n
            sound = is_sound(channel, spectrum, f, filling, problem.tol, bulk)
            if not (sound and errors[-1] <= (allowed or 1.0)):
                raise refusal(*overlap_ends(channel.S, problem), problem.tol)
    shared = abs(energies - filling.mu) <= 2 * width
    error = sum(errors) + float(weights[shared] @ abs(energies[shared] - filling.mu))

    energy_density = eigenpairs = None
    if problem.energy_density:
        energy_density = [
            spectral_sum(spectrum.vectors, f * spectrum.energies, channel.pattern)
            for channel, spectrum, f in zip(channels, found, occupations, strict=True)
        ]
    if problem.states:
        eigenpairs = [_nearest(spectrum, filling.mu, problem.states) for spectrum in found]
    band_energy = float(weights * filling.occupation @ energies)
    level = Level(0, n, 0, 1.0, band_energy, problem.comm.bcast(time.perf_counter() - began))
    monitor.level(level, lambda: State({"method": "dense"}, {}))
    return Solution(
        density,
        filling.mu,
        [level],
        error,
        homo=filling.homo,
        lumo=filling.lumo,
        entropy=float(weights @ entropy(filling.occupation)),
        energy_density=energy_density,
        eigenpairs=eigenpairs,
        staircase=_staircase(energies, weights),
    )


def _bulk_width(energies: np.ndarray) -> float:
    """The half width without outliers, such as those that a nearly singular overlap makes."""
    return float(np.ptp(np.quantile(energies, [0.1, 0.9]))) / 2


def _error(channel: Channel, spectrum: Spectrum, f: np.ndarray, rho: Rows) -> float:
    """The rounding of the occupied levels, and what Tr(rho H) and Tr(rho S) show of the rest."""
    count = trace_terms(rho, channel.S) if channel.S else diagonal(rho)
    energy, electrons = summed(rho.comm, np.array([trace_terms(rho, channel.H).sum(), count.sum()]))
    top = abs(spectrum.energies[f > 0]).max(initial=0)
    seen = abs(energy - f @ spectrum.energies) + top * abs(electrons - f.sum())
    return channel.weight * float(f @ spectrum.noise + 4 * seen)


def _nearest(spectrum: Spectrum, mu: float, count: int) -> Eigenpairs:
    chosen = np.sort(np.argsort(abs(spectrum.energies - mu), kind="stable")[:count])
    return Eigenpairs(spectrum.energies[chosen], spectrum.vectors[:, chosen])


def _staircase(energies: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The foot and the top of each step."""
    order = np.argsort(energies)
    counts = np.repeat(np.cumsum(weights[order]), 2)
    return np.repeat(energies[order], 2), np.concatenate([[0.0], counts[:-1]])
