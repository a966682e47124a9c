"""How closely a sum of poles has to follow the occupations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from parerg.methods.poles.budget import Budget
from parerg.methods.poles.run import Run
from parerg.methods.poles.state import Knowledge
from parerg.numerics.occupations import TAIL
from parerg.numerics.rational import PoleSum
from parerg.numerics.rational_smearing import smeared_step

ENERGY_SHARE = 0.5  # of the promised errors. The rest is for the lost digits and the mending.
OCCUPATION_SHARE = 0.2
FINEST = 4e-15  # a sum of poles cannot be evaluated more closely
CAREFUL = 0.1  # the factor on both after a pass has failed


class Ripple(NamedTuple):
    """The error allowed in an occupation: 1 / (1 / near + |x| / far) at x from the step."""

    near: float
    far: float


def allowed_ripple(known: Knowledge, budget: Budget, centre: float, width: float = 0.0) -> Ripple:
    """Return the ripple that keeps the promise, for a step at `centre`.

    `far` keeps the band energy, and `near` the entries of rho and the count of electrons.

    The count may be off by the tolerance too. That holds by itself where the states within x of the
    step grow as x. Any excess, such as a flat band or the thermal `width`, tightens `near`.
    """
    share = ENERGY_SHARE * budget.tol * (CAREFUL if known.careful else 1)
    energies, electrons = known.stairs.estimate()
    x = abs(energies - centre)
    within = np.interp(centre + x, energies, electrons) - np.interp(centre - x, energies, electrons)
    excess = max(
        (within / budget.capacity - 2 * x / budget.half_width).max(), width / budget.half_width
    )
    near = min(
        OCCUPATION_SHARE * budget.occupation, share / (1 if known.careful else max(excess, 1e-9))
    )
    depth = centre - known.stairs.energies[0]
    return Ripple(max(near, FINEST), max(share * budget.half_width, FINEST * depth))


def smeared(run: Run, mu: float, kT: float, ripple: Ripple) -> PoleSum:
    """Return the run's smearing at mu as a sum of poles.

    Its parameters are rounded, so that the next step of a loop finds the same fit in the cache.
    """

    def rounded(value: float) -> float:
        return float(2 ** (np.floor(2 * np.log2(value)) / 2))

    depth = 1 / rounded(1 / max((mu - run.known.stairs.energies[0]) / kT, 1))
    far = max(ripple.far / kT, FINEST * max(depth, TAIL))
    found = run.comm.bcast(smeared_step(run.smearing, depth, rounded(ripple.near), rounded(far)))
    return PoleSum(kT * found.poles, kT * found.weights)
