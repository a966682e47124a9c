"""Problems that can be solved, but are seldom what was meant. Each gets a warning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.driver.options import Options
from parerg.driver.periodic import coupled_axes, periodic
from parerg.linalg.patterns import diagonal, on_diagonal
from parerg.linalg.rows import Rows
from parerg.models.bloch import crossing_shares, is_small
from parerg.models.cell import Cell
from parerg.numerics.lanczos import ritz_ends
from parerg.numerics.overlap import ghost_warning
from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

GAMMA_ALONE = (
    "H is a small periodic cell, which is solved at Gamma alone: give a kmesh, or tile it with "
    "parerg.models.supercell"
)


class _Posed(NamedTuple):
    """The parts of a job that the warnings look at."""

    H: list[Rows]
    S: list[Rows]
    options: Options
    units: str | None

    @property
    def comm(self) -> MPI.Comm:
        return self.H[0].comm


def slips(H: list[Rows], S: list[Rows], options: Options, units: str | None) -> list[str]:
    """Return a warning for each thing in the problem that is seldom meant. Collective.

    Each is one sentence, which says what to do.
    """
    job = _Posed(H, S, options, units)
    found = [_empty(job), _idle_mesh(job), _unsampled(job)]
    if options.kmesh:
        H, S = ([periodic(A).at(np.zeros(3)) for A in matrices] for matrices in (H, S))
        job = _Posed(H, S, options, units)
    found += [
        _overlap_as_channel(job) or _unweighted_channels(job),
        _rescaled_weights(job),
        _kelvin(job),
        None if job.options.overlap_cutoff else ghost_warning(job.S),
    ]
    return [sentence for sentence in found if sentence]


def _empty(job: _Posed) -> str | None:
    """Warn of an H that is all zero, as a program that failed to write it may leave it."""
    filled = summed(job.comm, np.array([H.local.data.any() for H in job.H], int))
    if filled.all():
        return None
    name = f"H of channel {filled.argmin() + 1}" if filled.any() else "H"
    return (
        f"{name} has no entries other than zeros, so all its eigenvalues are 0: check the file or "
        "the program that made it"
    )


def _unsampled(job: _Posed) -> str | None:
    """Warn of a mesh with one point along a direction in which a small cell is coupled.

    A mesh of one point in all asks for Gamma alone in so many words, and gets no warning.
    """
    kmesh = job.options.kmesh
    if kmesh is None or max(kmesh) == 1 or min(kmesh) > 1:
        return None
    H = periodic(job.H[0])
    (row, _, value), (block, column) = H.entries(), H.blocks()
    shares = crossing_shares(Cell(H.n, H.shifts[block], row, column, value), job.comm)
    missed = [axis for axis in range(3) if kmesh[axis] == 1 and is_small(H.n, shares[[axis]])]
    if not missed:
        return None
    better = "x".join(str(max(kmesh) if axis in missed else kmesh[axis]) for axis in range(3))
    axes = " and ".join("abc"[axis] for axis in missed)
    return (
        f"the mesh {'x'.join(map(str, kmesh))} has one k-point along {axes}, although the cell is "
        f"small and coupled that way: give a k-mesh such as {better}"
    )


def _idle_mesh(job: _Posed) -> str | None:
    """Warn of k-points along a direction in which nothing couples the cells."""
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


def _overlap_as_channel(job: _Posed) -> str | None:
    """Warn of an overlap that was given as a Hamiltonian, as in `parerg solve H S`."""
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
    """Return whether the diagonal is positive, near 1 on average, and holds the largest entry."""
    own = diagonal(A)
    extremes = -own.min(initial=np.inf), own.max(initial=0), abs(A.local.data).max(initial=0)
    lowest, highest, largest = np.max(A.comm.allgather(extremes), axis=0) * [-1, 1, 1]
    mean = A.comm.allreduce(float(own.sum())) / A.n
    # The periodic images of an orbital add to its norm.
    return bool(lowest > 0 and largest <= highest and 0.5 <= mean <= 2)


def _unweighted_channels(job: _Posed) -> str | None:
    """Warn of several Hamiltonians that are neither two spins nor weighted k-points."""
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


def _rescaled_weights(job: _Posed) -> str | None:
    """Warn of weights that had to be scaled, unless they were given with three digits or more."""
    given = job.options.spin_degeneracy * sum(job.options.weights or ())
    if not given or abs(sum(job.options.full_states(len(job.H))) / given - 1) <= 2e-3:
        return None
    total = given / job.options.spin_degeneracy
    return (
        f"the weights add up to {total:.6g}, and were scaled to add up to {round(total)}: give "
        "them with more digits"
    )


def _kelvin(job: _Posed) -> str | None:
    """Warn of a kT above the width of the band, which was probably given in kelvin."""
    kT = job.options.kT
    if not kT or not 0 < (width := _band_width(job, enough=kT)) < kT:
        return None
    unit = f" {job.units}" if job.units else ""
    return (
        f"kT = {kT:g}{unit} is above the width of the band, about {width:.3g}{unit}: give kT in "
        "H's units, not in kelvin (300 K is 0.02585 eV, 0.00190 Ry or 0.000950 Hartree)"
    )


def _band_width(job: _Posed, enough: float) -> float:
    """Return a rough width of all channels' spectra together, or a lower bound above `enough`.

    With d = diag(S)^(-1/2) and the mean orbital energy c, the eigenvalues are about c plus those of
    d (H - c S) d.
    """
    low, high = np.inf, -np.inf
    for k, H in enumerate(job.H):
        S = job.S[k % len(job.S)] if job.S else None
        norms = diagonal(S) if S else np.ones(H.local.shape[0])
        energies = diagonal(H) / norms  # Each is the energy of one orbital, so it is in the band.
        low = job.comm.allreduce(min(low, energies.min(initial=np.inf)), op=MPI.MIN)
        high = job.comm.allreduce(max(high, energies.max(initial=-np.inf)), op=MPI.MAX)
        if high - low > enough:
            break
        c = job.comm.allreduce(float(energies.sum())) / H.n if S else 0.0
        shifted = Rows(H.local - c * S.local, H.cuts, H.comm) if S else H
        # Two orbitals that are coupled by t have eigenvalues at least 2 |t| apart.
        hopping = abs(shifted.local.data[~on_diagonal(shifted)]).max(initial=0)
        sizes = job.comm.allgather((hopping, norms.max(initial=0)))
        if (width := 2 * np.divide(*np.max(sizes, axis=0))) > enough:
            return float(width)
        runs = ritz_ends(shifted, norms**-0.5, 24)
        while high - low <= enough and (ends := next(runs, None)):
            low, high = min(low, c + ends.low), max(high, c + ends.high)
        if high - low > enough:
            break
    return float(high - low) if high - low > 1e-12 * abs(high) else 0.0  # else one eigenvalue
