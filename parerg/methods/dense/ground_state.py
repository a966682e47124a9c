"""The density matrix of a full diagonalisation."""

import time
from dataclasses import replace

import numpy as np

from parerg.methods.contract import Eigenpairs, Monitor, Problem, Solution
from parerg.methods.dense.cost import check_size
from parerg.methods.dense.filling import Filled
from parerg.methods.dense.products import spectral_sum
from parerg.methods.dense.soundness import is_sound, judged_without_far_states, rounding_error
from parerg.methods.dense.spectra import Spectrum, overlap_ends, spectra
from parerg.numerics.overlap import refusal


def run(problem: Problem, monitor: Monitor) -> Solution:
    """Return rho = sum_k f(e_k) v_k v_k*, from all eigenpairs of each channel. Collective.

    Nothing can be saved before the end. An overlap that is too nearly singular is refused.
    """
    began, channels, n = time.perf_counter(), problem.channels, problem.channels[0].H.n
    check_size(problem)
    found = list(spectra(problem, monitor))
    counts = [len(spectrum.energies) for spectrum in found]
    energies = np.concatenate([spectrum.energies for spectrum in found])
    filled = Filled.of(energies, np.repeat([c.weight for c in channels], counts), problem)
    filling = filled.filling
    occupations = np.split(filling.occupation, np.cumsum(counts)[:-1])

    density, errors = [], []
    for channel, spectrum, f in zip(channels, found, occupations, strict=True):
        density.append(spectral_sum(spectrum.vectors, f, channel.pattern))
        errors.append(rounding_error(channel, spectrum.energies, spectrum.noise, f, density[-1]))
        if channel.S is not None:
            sound = is_sound(channel, spectrum, f, filling, problem.tol, filled.bulk)
            if not (sound and errors[-1] <= (filled.allowed * channel.weight * n or 1.0)):
                lowest, highest = overlap_ends(channel.S, problem)
                raise refusal(max(lowest, problem.overlap_cutoff or lowest), highest, problem.tol)

    energy_density = eigenpairs = None
    if problem.energy_density:
        energy_density = [
            spectral_sum(spectrum.vectors, f * spectrum.energies, channel.pattern)
            for channel, spectrum, f in zip(channels, found, occupations, strict=True)
        ]
    if problem.states:
        eigenpairs = [_nearest(spectrum, filling.mu, problem.states) for spectrum in found]
    seconds = problem.comm.bcast(time.perf_counter() - began)
    solution = filled.solution(max(counts), seconds, sum(errors), monitor)
    solution = judged_without_far_states(solution, energies, problem)
    return replace(solution, density=density, energy_density=energy_density, eigenpairs=eigenpairs)


def _nearest(spectrum: Spectrum, mu: float, count: int) -> Eigenpairs:
    """Return the `count` eigenpairs nearest to mu, in ascending order."""
    chosen = np.sort(np.argsort(abs(spectrum.energies - mu), kind="stable")[:count])
    return Eigenpairs(spectrum.energies[chosen], spectrum.vectors[:, chosen])
