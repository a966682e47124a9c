"""Pulay's mixing: the combination of the last steps whose populations change least."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.parallel.comm import summed
from parerg.parallel.runtime import MPI

# Older steps than these hardly shorten the loop, and each takes three arrays.
HISTORY = 12


class Step(NamedTuple):
    """This rank's columns of what a step gave: the `populations` q_out, their `change`
    q_out - q_in, and the `mismatch` V(q_out) - V(q_in) of the potential."""

    populations: np.ndarray
    change: np.ndarray
    mismatch: np.ndarray


def mix(history: list[Step], comm: MPI.Comm) -> tuple[Step, list[Step]]:
    """Return the combination of the steps that has the least `change`, and the steps it used.

    The coefficients add up to 1. This alone would converge to any self-consistent state, even to
    an unstable one such as the paramagnet of a magnetic system. So the oldest steps are left out
    until the free energy curves upward among the others. Near an unstable state only the newest
    step remains, and the loop moves away as plain iteration does. Collective.
    """
    history = history[-HISTORY:]
    if len(history) == 1:
        return history[0], history
    steps = np.array(history)
    differences = np.diff(steps, axis=0)
    dq, dr, dV = (differences[:, part].reshape(len(differences), -1) for part in range(3))
    products = [dr @ dr.T, dq @ dV.T, (dr @ history[-1].change.ravel())[None]]
    gram, curvature, (target,) = np.split(summed(comm, np.vstack(products)), [len(dr), 2 * len(dr)])
    # Rank 0's numbers, so that processors that round differently still agree.
    first, coefficients = comm.bcast(_coefficients(gram, curvature, target))
    mixed = steps[-1] - np.tensordot(coefficients, differences[first:], 1)
    return Step(*mixed), history[first:]


def _coefficients(
    gram: np.ndarray, curvature: np.ndarray, target: np.ndarray
) -> tuple[int, np.ndarray]:
    """Return the first difference that is used, and the solution of gram c = target from there on.

    With dq_out = -X dV_in, `curvature` is dq_out (dV_out - dV_in) = dV_in (X + X K X) dV_in: the
    second derivative of the free energy along the differences.
    """
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    gram, curvature = (A / np.outer(lengths, lengths) for A in (gram, curvature + curvature.T))
    for first in range(len(gram)):
        used = slice(first, None)
        if np.linalg.eigvalsh(curvature[used, used])[0] >= 0:
            # A direction of length 1e-6 among differences of length 1 is mostly their error.
            scaled = np.linalg.lstsq(gram[used, used], (target / lengths)[used], rcond=1e-12)[0]
            return first, scaled / lengths[used]
    return len(gram), np.zeros(0)
