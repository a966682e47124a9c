"""Whether a nearly singular overlap has spoilt the part of the spectrum that rho depends on.

Such an overlap has long eigenvectors, whose rounding errors are large. As long as they belong to
empty levels, rho hardly feels them.
"""

import numpy as np

from parerg.linalg.patterns import diagonal, times, trace_terms
from parerg.linalg.rows import Rows
from parerg.methods.contract import Channel
from parerg.methods.dense.spectra import PROBES, Spectrum
from parerg.numerics.occupations import Filling
from parerg.parallel.comm import summed

# The promise allows rho 0.2 sqrt(tol). The measures below are samples, so they get a tenth of it.
ALLOWED = 0.02


def rounding_error(
    channel: Channel, energies: np.ndarray, noise: np.ndarray, f: np.ndarray, rho: Rows
) -> float:
    """The rounding of the occupied levels, and what Tr(rho H) and Tr(rho S) show of the rest."""
    count = trace_terms(rho, channel.S) if channel.S else diagonal(rho)
    energy, electrons = summed(rho.comm, np.array([trace_terms(rho, channel.H).sum(), count.sum()]))
    top = abs(energies[f != 0]).max(initial=0)
    seen = abs(energy - f @ energies) + top * abs(electrons - f.sum())
    return channel.weight * float(abs(f) @ noise + 4 * seen)


def is_sound(
    channel: Channel, spectrum: Spectrum, f: np.ndarray, filling: Filling, tol: float, dE: float
) -> bool:
    """Whether the occupations `f` give rho and the band edges within the promise. Collective.

    `dE` is the half width of the spectrum without its outliers.
    """
    e, allowed = spectrum.energies, ALLOWED * np.sqrt(tol)
    drift = spectrum.noise.max() / (np.ptp(e) + abs(e).max() or 1)
    if max(spectrum.skew, drift) <= allowed:  # Every vector is good.
        return True
    # No level's rounding may carry it past a band edge, or move the edge itself.
    edges = [edge for edge in (filling.homo, filling.lumo) if edge is not None]
    beyond = np.min([abs(e - edge) for edge in edges], axis=0)
    if (spectrum.noise > beyond / 2 + allowed * dE).any():
        return False
    skew, coupling = _defects(channel, spectrum, f)
    # To first order, the empty level j enters an occupied one by coupling_j / (e_j - e_i).
    # Levels nearer to each other than sqrt(tol) dE are free to mix.
    spacing = np.maximum(e - min(edges), np.sqrt(tol) * dE)
    return bool(skew <= allowed and ((1 - f) * coupling <= allowed * spacing).all())


def _defects(channel: Channel, spectrum: Spectrum, f: np.ndarray) -> tuple[float, np.ndarray]:
    """For random sums of the occupied v_i: the size of V* S V - 1, and of v_j* (H - e_i S) v_i."""
    H, S, V = channel.H, channel.S, spectrum.vectors
    assert S is not None
    mix = f[:, None] * np.random.default_rng(0).choice([-1.0, 1.0], (len(f), PROBES))
    residual = times(H, V @ mix) - times(S, V @ (spectrum.energies[:, None] * mix))
    back, coupling = (summed(H.comm, V.T @ X.conj()) for X in (times(S, V @ mix), residual))
    return float(abs(back - mix).max()), abs(coupling).max(axis=1)
