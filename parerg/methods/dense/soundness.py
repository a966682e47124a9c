"""Whether rounding has spoilt the part of the spectrum that rho depends on.

A nearly singular overlap has long eigenvectors, whose rounding errors are large. As long as they
belong to empty states, rho hardly feels them. A high wall or a deep core state is worse: LAPACK's
error of every eigenvalue is proportional to the largest.
"""

import math
from dataclasses import replace

import numpy as np

from parerg.linalg.patterns import diagonal, on_diagonal, row_sums, times, trace_terms
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel, Problem, Solution
from parerg.methods.dense.spectra import Spectrum, probes
from parerg.numerics.occupations import Filling
from parerg.numerics.overlap import RESOLUTION
from parerg.parallel.comm import joined, summed

# The promise allows rho 0.2 sqrt(tol). The measures below are samples, so they get a tenth of it.
ALLOWED = 0.02
# An eigenvalue is far if its distance from mu is this many times the scale of the band. Nearer ones
# cost too few digits to matter for any tolerance.
FAR = 1e3


def rounding_error(
    channel: Channel, energies: np.ndarray, noise: np.ndarray, f: np.ndarray, rho: Rows
) -> float:
    """Return a bound on the rounding error of a channel's band energy. Collective.

    It adds the `noise` of the occupied eigenvalues, and the amounts by which Tr(rho H) and
    Tr(rho S) miss the sums over the occupations `f`.
    """
    count = trace_terms(rho, channel.S) if channel.S else diagonal(rho)
    energy, electrons = summed(rho.comm, np.array([trace_terms(rho, channel.H).sum(), count.sum()]))
    top = abs(energies[f != 0]).max(initial=0)
    seen = abs(energy - f @ energies) + top * abs(electrons - f.sum())
    return channel.weight * float(abs(f) @ noise + 4 * seen)


def is_sound(
    channel: Channel, spectrum: Spectrum, f: np.ndarray, filling: Filling, tol: float, dE: float
) -> bool:
    """Return whether the occupations `f` give rho and the band edges within the promise.

    `dE` is the half width of the spectrum without its outliers. Collective.
    """
    e, allowed = spectrum.energies, ALLOWED * np.sqrt(tol)
    drift = spectrum.noise.max() / (np.ptp(e) + abs(e).max() or 1)
    if max(spectrum.skew, drift) <= allowed:  # Every vector is good.
        return True
    # No eigenvalue's rounding may carry it past a band edge, or move the edge itself.
    edges = [edge for edge in (filling.homo, filling.lumo) if edge is not None]
    beyond = np.min([abs(e - edge) for edge in edges], axis=0)
    if (spectrum.noise > beyond / 2 + allowed * dE).any():
        return False
    skew, coupling = _defects(channel, spectrum, f)
    # To first order, the empty state j enters an occupied one by coupling_j / (e_j - e_i).
    # States nearer to each other than sqrt(tol) dE are free to mix.
    spacing = np.maximum(e - min(edges), np.sqrt(tol) * dE)
    return bool(skew <= allowed and ((1 - f) * coupling <= allowed * spacing).all())


def _defects(channel: Channel, spectrum: Spectrum, f: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the size of V* S V - 1, and of v_j* (H - e_i S) v_i for each j.

    Both are sampled on random sums of the occupied vectors v_i.
    """
    H, S, V = channel.H, channel.S, spectrum.vectors
    assert S is not None
    mix = f[:, None] * probes(len(f))
    residual = times(H, V @ mix) - times(S, V @ (spectrum.energies[:, None] * mix))
    back, coupling = (summed(H.comm, V.T @ X.conj()) for X in (times(S, V @ mix), residual))
    return float(abs(back - mix).max()), abs(coupling).max(axis=1)


def judged_without_far_states(
    solution: Solution, energies: np.ndarray, problem: Problem
) -> Solution:
    """Return the solution, as not converged if far states have cost the others their tolerance.

    The tolerance is that of the spectrum `energies` without its far eigenvalues. Collective.
    """
    distance = abs(energies - solution.mu)
    quarter = math.ceil((len(distance) - 1) / 4)
    scale, farthest = np.partition(distance, quarter)[quarter], distance.max()
    if farthest <= FAR * scale:
        return solution
    # A flat band at mu makes that scale tiny, but the hoppings show how wide the band is.
    hopping = max(_typical_hopping(channel.H) for channel in problem.channels)
    near = energies[distance <= FAR * max(scale, hopping)]
    if not hopping or len(near) == len(energies):
        return solution
    half_width = max(np.ptp(near) / 2, hopping)
    allowed = problem.capacity * (problem.tol * half_width + 8 * RESOLUTION * abs(near).max())
    assert solution.error is not None
    if solution.error <= allowed:
        return solution
    warning = (
        f"an eigenvalue lies {farthest:.1e} from mu, and its rounding spoils the others in a "
        f"diagonalisation: the band energy may be off by {solution.error:.1e}. Use method poles, "
        "or lower the walls"
    )
    return replace(solution, converged=False, warnings=[*solution.warnings, warning])


def _typical_hopping(H: Rows) -> float:
    """Return the median over the rows of sum_j |H_ij|, for j other than i. Collective."""
    return float(np.median(joined(H.comm, row_sums(H, abs(H.local.data) * ~on_diagonal(H)))))
