"""A histogram of the spectrum whose bins get narrower toward the Fermi level, and end at gaps.

It is made from the staircase N(E), the electrons that fit below E. A staircase is a pair of
ascending arrays, energies and counts, and is linear between its points.
"""

from typing import NamedTuple

import numpy as np

COARSE_BINS = 64  # across the spectrum
FINEST = 1e-7  # of the spectrum's width
STATES_PER_BIN = 4
# An eigenvalue between two gaps would be a peak of infinite height. It gets this share of a bin.
NARROWEST = 1 / 4
# An estimate from Lanczos' quadrature fills a gap to about a tenth of the mean density.
VALLEY = 1 / 4
# Where a valley is probed, in shares of its width from either end, the most telling first.
INSETS = (0.12, 0.03, 0.25, 0.4)


class DensityOfStates(NamedTuple):
    """`values[k]` is the electrons per unit energy that fit from `edges[k]` to `edges[k + 1]`."""

    edges: np.ndarray
    values: np.ndarray


class Gap(NamedTuple):
    """No state lies between `homo` and `lumo`, and `electrons` fit below."""

    homo: float | None
    lumo: float | None
    electrons: float


def density_of_states(
    energies: np.ndarray, counts: np.ndarray, mu: float, weight: float, gap: Gap | None = None
) -> DensityOfStates:
    """Return the derivative of the staircase, in which a state holds `weight` electrons.

    A bin is a quarter of its distance from mu wide, but no wider than the coarse bins, and no
    narrower than a few spacings of the eigenvalues at mu. The bins are cut at the ends of the gap
    around mu, and of every other gap that is wider than a bin, so that these show as empty.
    """
    if gap is not None:
        energies, counts = _with_gap(energies, counts, gap)
    low, high = float(energies[0]), float(energies[-1])
    span = max(high - low, 1e-6 * max(abs(low), abs(high))) or 1.0
    centre, coarse = min(max(mu, low), high), span / COARSE_BINS
    nearby = np.interp(centre, energies, counts) + weight * STATES_PER_BIN * np.array([-1, 1])
    finest = np.clip(np.ptp(np.interp(nearby, counts, energies)) / 2, FINEST * span, coarse)
    # The middle bin is centred on mu, where a degenerate eigenvalue often lies.
    reach = [finest / 2]
    while reach[-1] <= span:
        reach.append(reach[-1] + np.clip(reach[-1] / 4, finest, coarse))
    edges = centre + np.concatenate([-np.array(reach[::-1]), reach])
    edges = edges[np.searchsorted(edges, low) - 1 : np.searchsorted(edges, high, "right") + 1]
    edges = _cut_at_gaps(edges, _flat_stretches(energies, counts), mu, FINEST * span)
    below = np.interp(edges, energies, counts, left=0.0)
    return DensityOfStates(edges, np.diff(below) / np.diff(edges))


def gap_probes(
    energies: np.ndarray, counts: np.ndarray, known: np.ndarray, most: int
) -> np.ndarray:
    """Return up to `most` energies at which exact counts would show whether the valleys of an
    estimated staircase are gaps. It is exact already at the ascending energies `known`.
    """
    span, cells = energies[-1] - energies[0], 4 * COARSE_BINS
    grid = np.linspace(energies[0], energies[-1], cells + 1)
    held = np.diff(np.interp(grid, energies, counts))
    between = np.diff(known)[(np.searchsorted(known, grid[1:]) - 1).clip(0, len(known) - 2)]
    doubtful = (held > 0) & (held < VALLEY * held.mean()) & (between > 2 * span / COARSE_BINS)
    ends, step = np.flatnonzero(np.diff(np.r_[0, doubtful, 0])).reshape(-1, 2), cells // COARSE_BINS

    def has_walls(first: int, last: int) -> bool:
        sides = held[max(first - step, 0) : first], held[last : last + step]
        return min(side.max(initial=0) for side in sides) > held[first:last].mean() / VALLEY

    # A valley of one bin would not be seen, and one with gentle slopes is a semimetal's.
    walled = [last - first > step and has_walls(first, last) for first, last in ends]
    valleys = grid[ends[np.array(walled, bool)]]
    valleys = valleys[np.argsort(-np.diff(valleys).ravel(), kind="stable")[: most // 2]]
    insets = np.array(INSETS[: most // 2 // max(len(valleys), 1)])
    return np.sort((valleys[:, :1] + np.diff(valleys) * np.r_[insets, 1 - insets]).ravel())


def _with_gap(energies: np.ndarray, counts: np.ndarray, gap: Gap) -> tuple[np.ndarray, np.ndarray]:
    """Return the staircase made flat in the gap, where a method's estimate may still rise."""
    homo, lumo, electrons = gap
    if homo is None or lumo is None or not energies[0] <= homo < lumo <= energies[-1]:
        return energies, counts
    inside = np.interp(homo + (lumo - homo) * np.array([1e-3, 1 - 1e-3]), energies, counts)
    if inside[0] == inside[1]:
        return energies, counts
    filled = min(electrons, counts[-1])
    # An end of the spectrum keeps its point, even if it is an end of the gap too.
    below = slice(max(int(np.searchsorted(energies, homo)), 1))
    above = slice(min(int(np.searchsorted(energies, lumo, "right")), len(energies) - 1), None)
    return (
        np.r_[energies[below], homo, lumo, energies[above]],
        np.r_[counts[below].clip(max=filled), filled, filled, counts[above].clip(min=filled)],
    )


def _flat_stretches(energies: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return a row with both ends of each interval between two rises of the staircase."""
    rises = np.flatnonzero(np.diff(counts) > 0)
    stretches = np.column_stack([energies[rises[:-1] + 1], energies[rises[1:]]])
    return stretches[stretches[:, 0] < stretches[:, 1]]


def _cut_at_gaps(edges: np.ndarray, gaps: np.ndarray, mu: float, margin: float) -> np.ndarray:
    """Return the edges with two more for each gap that counts, `margin` inside its ends."""

    def bin_at(energy: np.ndarray) -> np.ndarray:
        return np.interp(energy, (edges[1:] + edges[:-1]) / 2, np.diff(edges))

    start, stop = gaps.T
    shown = (stop - start > bin_at((start + stop) / 2)) | ((start <= mu) & (mu <= stop))
    start, stop = gaps[shown & (stop - start > 4 * margin)].T
    if not len(start):
        return edges
    # A narrow band between two gaps is widened, by no more than a quarter of either.
    lacking = (NARROWEST * bin_at(stop[:-1]) - (start[1:] - stop[:-1])) / 2
    most = (stop - start) / 4
    start, stop = (
        start + np.r_[0, lacking].clip(margin, most),
        stop - np.r_[lacking, 0].clip(margin, most),
    )
    cuts = np.r_[start, stop]
    # An edge close to a cut would leave a sliver of a bin.
    distance = abs(edges[:, None] - cuts).min(axis=1)
    kept = distance > NARROWEST * bin_at(edges)
    kept[[0, -1]] = True
    return np.union1d(edges[kept], cuts)
