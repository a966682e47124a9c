"""Matrices that are their own last level: small ones, and those without a nonzero entry."""

import numpy as np

from parerg.linalg.eigen import eigh_small
from parerg.linalg.rows import Rows
from parerg.methods.contract import Problem
from parerg.methods.folded.last_level.states import WindowSpectrum, WindowStates
from parerg.parallel.runtime import MPI

SMALL = 128  # rows: no more than one block of a level would have


def needs_no_levels(problem: Problem) -> bool:
    """Whether `all_states` applies."""
    zero = not any(channel.H.local.data.any() for channel in problem.channels)
    return problem.channels[0].H.n <= SMALL or problem.comm.allreduce(zero, op=MPI.LAND)


def all_states(H: Rows) -> WindowStates:
    """All of H's states, none of them occupied yet."""
    row, column, _ = H.entries()
    if H.n > SMALL:
        return WindowStates(
            WindowSpectrum(np.zeros(1), np.array([float(H.n)]), np.zeros(1)),
            lambda change, _multiple: (change[0] * (row == column)).astype(H.local.dtype),
            lambda chosen: np.eye(H.local.shape[0], len(chosen), H.start, H.local.dtype),
        )
    pieces = H.comm.gather(H.local.toarray())
    energies, V = H.comm.bcast(pieces and eigh_small(np.vstack(pieces)))
    spectrum = WindowSpectrum(energies, np.ones(H.n), np.zeros(H.n))
    return WindowStates(
        spectrum,
        lambda change, _multiple: ((V * change) @ V.conj().T)[row, column],
        lambda chosen: V[H.start : H.start + H.local.shape[0], chosen],
    )
