"""Traces of any smooth function of H, from samples of ln det(H - z S) and Tr(G S).

Each sample is the sum over all states of a known function: ln(e - z), or 1 / (e - z). A function
that is close to a combination of those has the same combination of the samples as its trace.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from parerg.methods.poles.state import Knowledge
from parerg.numerics.rational import graded
from parerg.numerics.smearing import Smearing

NOISE = 1e-14  # of a sample, for each electron of the full band
REACH = 12  # in kT: samples around energies further from mu than this are left out
LEAST_WEIGHT = 0.02  # of the mean: the staircase is only an estimate between its counts
EMPTY_WEIGHT = 1e-4  # where it shows no state, which keeps the fit smooth at the edges of a gap


def spectral_weights(
    known: Knowledge, mu: float, kT: float, smearing: Smearing, evenly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return energies x, and weights of either sign, with Tr f(H - mu) = sum weights f(x).

    They give the least-squares fit of f, with errors weighted `evenly` or by the estimated states.
    """
    stairs, capacity = known.stairs, known.budget.capacity
    samples = [sample for sample in known.samples if abs(sample.centre - mu) <= REACH * kT]
    low, high = stairs.energies[[0, -1]] - mu
    around_mu = graded(low, high, REACH * smearing.width * kT, 4 * REACH)
    x = np.concatenate([around_mu, np.linspace(low, high, 128)])
    middles = (stairs.energies[1:] + stairs.energies[:-1]) / 2
    x = np.union1d(x, np.concatenate([stairs.energies, middles]) - mu)
    cells = np.diff(np.interp(x + mu, *stairs.estimate())) / capacity
    held = np.maximum(np.append(cells, 0), np.insert(cells, 0, 0))
    least = np.where(held > 0, LEAST_WEIGHT, EMPTY_WEIGHT) / len(x)
    emphasis = np.full(len(x), 1 / len(x)) if evenly else np.maximum(held, least)

    z = np.array([sample.z for sample in samples]) - mu
    logs, log_dets = np.log(x[:, None] - z), np.array([sample.log_det for sample in samples])
    traced = [k for k, sample in enumerate(samples) if sample.trace is not None]
    poles = z[traced].imag / (x[:, None] - z[traced])
    traces = z[traced].imag * np.array([samples[k].trace for k in traced], complex)

    def columns(one: np.ndarray, logs: np.ndarray, poles: np.ndarray) -> np.ndarray:
        """Return the real basis. Taking differences of the logarithms removes ln det S."""
        parts = one, logs.real[..., 1:] - logs.real[..., :1], logs.imag, poles.real, poles.imag
        return np.concatenate(parts, axis=-1)

    basis = columns(np.ones((len(x), 1)), logs, poles) * emphasis[:, None]
    data = columns(np.array([capacity]), log_dets, traces)
    Q, R = linalg.qr(np.vstack([basis, NOISE * np.eye(len(data))]), mode="economic")
    return x, emphasis * (Q[: len(x)] @ linalg.solve_triangular(R, data, trans="T"))
