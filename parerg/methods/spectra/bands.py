"""The states nearest the Fermi level at one k-point, with their weights and vectors.

The weight of a state in an observable A is v* A v, for v* S v = 1. Within a degenerate set an
eigensolver may return any basis. So each state of a set gets the mean over the whole set, which is
Tr(P A) / m for the projector P on its m states, and the vectors get a basis that P alone fixes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parerg.errors import AccuracyError
from parerg.greens.eigenpairs import TIE_BREAK, Nearest, degenerate_sets, nearest, nearest_of
from parerg.greens.matrices import noise
from parerg.greens.pencil import Pencil
from parerg.greens.subspace import Eigenpairs
from parerg.linalg.patterns import times
from parerg.linalg.rows import Rows
from parerg.parallel.comm import summed
from parerg.parallel.events import phase

# Eigenvalues that follow each other by less than this share of dE are one degenerate set. That is
# far above the rounding of H, and 1 micro-eV in a band of 20 eV.
DEGENERATE = 1e-7


class PointStates(NamedTuple):
    """Consecutive `energies` at one k-point, above the `first` so many.

    `copies` is the size of each one's degenerate set, and `weights` has a row for each observable.
    `vectors` are this rank's rows, if they are asked for.
    """

    energies: np.ndarray
    first: int
    copies: np.ndarray
    weights: np.ndarray
    vectors: np.ndarray | None = None


def by_elimination(
    pencil: Pencil,
    mu: float,
    wanted: int,
    tol: float,
    set_width: float | None,
    start: np.ndarray | None,
) -> Nearest:
    """Return the `wanted` states nearest mu, confirmed by counts. The arguments are `nearest`'s."""
    # The error of an energy goes with the square of its vector's, so energies alone need less.
    accuracy = None if set_width else np.sqrt(tol)
    with phase("Window"):
        found = nearest(
            pencil, mu, wanted, tol, accuracy=accuracy, set_width=set_width, start=start
        )
    if found.first is None:
        raise AccuracyError(
            f"the {wanted} states nearest mu cannot be told from the next ones: loosen tol, ask "
            "for another number of states, or use method dense"
        )
    return found


def of_spectrum(spectrum: Eigenpairs, mu: float, wanted: int, tol: float) -> Nearest:
    """Return the `wanted` states nearest mu among all."""
    chosen = nearest_energies(spectrum.energies, mu, wanted, tol)
    return Nearest(spectrum, chosen.start, wanted, chosen.start)


def nearest_energies(energies: np.ndarray, mu: float, wanted: int, tol: float) -> slice:
    """Return the `wanted` nearest mu among ascending energies. Of two as near, take the lower."""
    # A few far states do not raise the width of the middle half.
    middle = energies[3 * len(energies) // 4] - energies[len(energies) // 4]
    half_width = min(np.ptp(energies) / 2, middle)
    return nearest_of(energies, mu - TIE_BREAK * np.sqrt(tol) * half_width, wanted)


def measured(
    found: Nearest, H: Rows, observables: Sequence[Rows], set_width: float | None, vectors: bool
) -> PointStates:
    """Return the states with their weights, and with their `vectors` if asked. Collective.

    `found` must hold the whole of each degenerate set, unless there is no `set_width`: then only
    the energies are wanted. H tells how the rows are divided among the ranks.
    """
    assert found.first is not None
    chosen = slice(found.offset, found.offset + found.count)
    energies = found.around.energies[chosen]
    if set_width is None:
        return PointStates(energies, found.first, np.ones(found.count), np.zeros((0, found.count)))
    sets = degenerate_sets(found.around.energies, set_width)
    whole = slice(*np.searchsorted(sets, [sets[chosen][0], sets[chosen][-1] + 1]))
    V, sets = found.around.vectors[:, whole], sets[whole] - sets[whole][0]
    chosen = slice(chosen.start - whole.start, chosen.stop - whole.start)
    copies = np.bincount(sets)
    values = [np.einsum("ij,ij->j", V.conj(), times(A, V)).real for A in observables]
    means = [np.bincount(sets, own) / copies for own in summed(H.comm, np.array(values))]
    return PointStates(
        energies,
        found.first,
        copies[sets[chosen]].astype(float),
        np.reshape(means, (len(means), len(copies)))[:, sets[chosen]],
        _in_fixed_basis(V, copies, H)[:, chosen] if vectors else None,
    )


def _in_fixed_basis(V: np.ndarray, copies: np.ndarray, H: Rows) -> np.ndarray:
    """Return the vectors in a basis, and with phases, that depend only on the span of each set.

    With fixed random vectors X and the QR decomposition V* X = Q R, that basis is V Q.
    """
    X, sets = noise(H, int(copies.max()), 0), np.split(V, np.cumsum(copies)[:-1], axis=1)
    overlaps = np.split(summed(H.comm, V.conj().T @ X), np.cumsum(copies)[:-1])
    turns = H.comm.bcast([_unitary_factor(C[:, : len(C)]) for C in overlaps])
    return np.hstack([own @ Q for own, Q in zip(sets, turns, strict=True)])


def _unitary_factor(C: np.ndarray) -> np.ndarray:
    """Return the Q of C = Q R for which R has a positive diagonal."""
    Q, R = np.linalg.qr(C)
    sizes = abs(R.diagonal())
    return Q * np.divide(R.diagonal(), sizes, out=np.ones(len(R), R.dtype), where=sizes > 0)


def together(
    channels: Sequence[PointStates], mu: float, tol: float, set_width: float | None
) -> PointStates:
    """Return as many states as each channel has, nearest mu among those of all channels.

    They are among each channel's nearest. A degenerate set may extend over several channels.
    """
    if len(channels) == 1:
        return channels[0]
    energies = np.concatenate([own.energies for own in channels])
    order = np.argsort(energies, kind="stable")
    energies, weights = energies[order], np.hstack([own.weights for own in channels])[:, order]
    chosen = nearest_energies(energies, mu, len(channels[0].energies), tol)
    # A state that is listed also stands for those of its set that are not.
    shares = []
    for own in channels:
        sets = degenerate_sets(own.energies, set_width or 0.0)
        shares.append(own.copies / np.bincount(sets)[sets])
    share, sets = np.concatenate(shares)[order], degenerate_sets(energies, set_width or 0.0)
    copies = np.bincount(sets, share)
    means = np.reshape([np.bincount(sets, share * w) / copies for w in weights], (-1, len(copies)))
    first = chosen.start + sum(own.first for own in channels)
    return PointStates(energies[chosen], first, copies[sets[chosen]], means[:, sets[chosen]])
