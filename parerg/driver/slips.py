"""Problems that can be solved, but are seldom what was meant. Each gets a warning."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from parerg.driver.periodic import coupled_axes
from parerg.linalg.patterns import diagonal, on_diagonal
from parerg.linalg.rows import Rows
from parerg.numerics.lanczos import ritz_ends
from parerg.numerics.overlap import ghost_warning
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

if TYPE_CHECKING:
    from parerg.driver.job import Job

GAMMA_ALONE = (
    "H is a small periodic cell, which is solved at Gamma alone: give a kmesh, or tile it with "
    "parerg.models.supercell"
)


def slips(job: Job) -> list[str]:
    """One sentence for each, which says what to do. Collective."""
    idle = _idle_mesh(job)
    if job.options.kmesh:
        job = job.at(np.zeros(3))
    found = [
        idle,
        _overlap_as_channel(job) or _unweighted_channels(job),
        _rescaled_weights(job),
        _kelvin(job),
        None if job.options.overlap_cutoff else ghost_warning(job.S),
    ]
    return [sentence for sentence in found if sentence]


def _idle_mesh(job: Job) -> str | None:
    if job.options.kmesh is None:
        return None
    idle = (np.array(job.options.kmesh) > 1) & ~coupled_axes([*job.H, *job.S])
    if not idle.any():
        return None
    axes = " and ".join("abc"[axis] for axis in np.flatnonzero(idle))
    return (
        f"nothing couples the cells along {axes}, so the k-points there are all alike: leave that "
        "length of the mesh at 1, or, if H is from a run at Gamma alone, write it again with "
        "k-points"
    )


def _overlap_as_channel(job: Job) -> str | None:
    """`solve H S`, or `solve up down S`."""
    if job.S or job.options.weights or len(job.H) not in (2, 3):
        return None
    like_overlap = [_looks_like_overlap(H) for H in job.H]
    if all(like_overlap) or not any(like_overlap):
        return None
    k = like_overlap.index(True)
    # Two spins of a model may have on-site energies of 1 and -1, but they share their hoppings.
    ours, theirs = (_hoppings(job.H[i]) for i in (k, like_overlap.index(False)))
    squares = [np.linalg.norm(A.data) ** 2 for A in (ours.local - theirs.local, theirs.local)]
    difference, size = np.sqrt(summed(job.comm, np.array(squares)))
    if difference <= 0.2 * size:
        return None
    return (
        f"matrix {k + 1} of the {len(job.H)} looks like an overlap, but is solved as a Hamiltonian "
        "of its own: give it as --overlap (in Python, as S)"
    )


def _hoppings(A: Rows) -> Rows:
    return A.with_values(A.local.data * ~on_diagonal(A))


def _looks_like_overlap(A: Rows) -> bool:
    """Whether the diagonal is positive, near 1 on average, and holds the largest entry."""
    own = diagonal(A)
    extremes = -own.min(initial=np.inf), own.max(initial=0), abs(A.local.data).max(initial=0)
    lowest, highest, largest = np.max(A.comm.allgather(extremes), axis=0) * [-1, 1, 1]
    mean = A.comm.allreduce(float(own.sum())) / A.n
    # The periodic images of an orbital add to its norm.
    return bool(lowest > 0 and largest <= highest and 0.5 <= mean <= 2)


def _unweighted_channels(job: Job) -> str | None:
    count, g = len(job.H), job.options.spin_degeneracy
    if job.options.weights or count == 1 or (count, g) == (2, 1):
        return None
    k_points = "if they are k-points, give --weights that add up to 1"
    if count == 2:
        return (
            f"a state of each of the 2 Hamiltonians holds {g:g} electrons: if they are the two "
            f"spins, give --spin-degeneracy 1; {k_points}"
        )
    return f"each of the {count} Hamiltonians has the weight 1: {k_points}"


def _rescaled_weights(job: Job) -> str | None:
    """Rounding to three digits or more is mended in silence."""
    given = job.options.spin_degeneracy * sum(job.options.weights or ())
    if not given or abs(sum(job.weights) / given - 1) <= 2e-3:
        return None
    total = given / job.options.spin_degeneracy
    return (
        f"the weights add up to {total:.6g}, and were scaled to add up to {round(total)}: give "
        "them with more digits"
    )


def _kelvin(job: Job) -> str | None:
    kT = job.options.kT
    if not kT or not 0 < (width := _band_width(job, enough=kT)) < kT:
        return None
    unit = f" {job.units}" if job.units else ""
    return (
        f"kT = {kT:g}{unit} is above the width of the band, about {width:.3g}{unit}: give kT in "
        "H's units, not in kelvin (300 K is 0.02585 eV, 0.00190 Ry or 0.000950 Hartree)"
    )


def _band_width(job: Job, enough: float) -> float:
    """A rough width of all channels' spectra together, or any lower bound above `enough`.

    With d = diag(S)^(-1/2) and the mean level c, the levels are about c + those of d (H - c S) d.
    """
    low, high = np.inf, -np.inf
    for k, H in enumerate(job.H):
        S = job.overlap(k)
        norms = diagonal(S) if S else np.ones(H.local.shape[0])
        levels = diagonal(H) / norms  # Each is the energy of one orbital, so it is in the band.
        low = job.comm.allreduce(min(low, levels.min(initial=np.inf)), op=MPI.MIN)
        high = job.comm.allreduce(max(high, levels.max(initial=-np.inf)), op=MPI.MAX)
        c = job.comm.allreduce(float(levels.sum())) / H.n if S else 0.0
        shifted = Rows(H.local - c * S.local, H.cuts, H.comm) if S and high - low <= enough else H
        runs = ritz_ends(shifted, norms**-0.5, 24)
        while high - low <= enough and (ends := next(runs, None)):
            low, high = min(low, c + ends.low), max(high, c + ends.high)
        if high - low > enough:
            break
    return float(high - low) if high - low > 1e-12 * abs(high) else 0.0  # else a single level
