"""A matrix so small that it is itself the last level."""

import numpy as np

from parerg.linalg.eigen import eigh_small
from parerg.linalg.rows import Rows
from parerg.methods.folded.cores import Core, Spectrum

SMALL = 128  # rows


def whole_spectrum(H: Rows) -> Core:
    """All of H's states, none of them occupied yet."""
    pieces = H.comm.gather(H.local.toarray())
    energies, V = H.comm.bcast(pieces and eigh_small(np.vstack(pieces)))
    row, column, _ = H.entries()
    spectrum = Spectrum(energies, np.ones(H.n), np.zeros(H.n), np.zeros(0), 0.0, 0.0)
    return Core(
        spectrum,
        lambda change, _spread: ((V * change) @ V.conj().T)[row, column],
        lambda chosen: V[H.start : H.start + H.local.shape[0], chosen],
    )
