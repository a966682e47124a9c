"""Matrices that are their own last level: small ones, and those without a nonzero entry."""

import numpy as np

from parerg.linalg.eigen import eigh_small
from parerg.linalg.rows import Rows
from parerg.methods.contract import Problem
from parerg.methods.folded.cores import Core, Spectrum
from parerg.parallel.runtime import MPI

SMALL = 128  # rows


def needs_no_levels(problem: Problem) -> bool:
    """Whether `whole_spectrum` applies."""
    zero = not any(channel.H.local.data.any() for channel in problem.channels)
    return problem.channels[0].H.n <= SMALL or problem.comm.allreduce(zero, op=MPI.LAND)


def whole_spectrum(H: Rows) -> Core:
    """All of H's states, none of them occupied yet."""
    row, column, _ = H.entries()
    if H.n > SMALL:
        return Core(
            Spectrum(np.zeros(1), np.array([float(H.n)]), np.zeros(1), np.zeros(0), 0.0, 0.0),
            lambda change, _spread: (change[0] * (row == column)).astype(H.local.dtype),
            lambda chosen: np.eye(H.local.shape[0], len(chosen), H.start, H.local.dtype),
        )
    pieces = H.comm.gather(H.local.toarray())
    energies, V = H.comm.bcast(pieces and eigh_small(np.vstack(pieces)))
    spectrum = Spectrum(energies, np.ones(H.n), np.zeros(H.n), np.zeros(0), 0.0, 0.0)
    return Core(
        spectrum,
        lambda change, _spread: ((V * change) @ V.conj().T)[row, column],
        lambda chosen: V[H.start : H.start + H.local.shape[0], chosen],
    )
