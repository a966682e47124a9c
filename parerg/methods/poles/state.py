"""What a run knows, and the keys under which a checkpoint stores it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parerg.greens.matrices import Matrices
from parerg.linalg.selinv.native import LANES
from parerg.methods.contract import Eigenpairs, Stored, read_part
from parerg.methods.poles.budget import Budget
from parerg.methods.poles.staircase import Staircase
from parerg.numerics.rational import PoleSum, peak


def _pairs(values: np.ndarray) -> list[list[float]]:
    return np.column_stack([values.real, values.imag]).tolist()


def _complex(pairs: list[list[float]]) -> np.ndarray:
    return np.array(pairs, float).reshape(-1, 2) @ [1, 1j]


@dataclass(frozen=True)
class Sample:
    """ln det(H - z S) and, if known, Tr((H - z S)^-1 S) at z.

    Both are summed over the channels with their weights. `centre` is the energy around which the
    sample was taken.
    """

    centre: float
    z: complex
    log_det: complex
    trace: complex | None = None


@dataclass
class Knowledge:
    """What the search for mu has found out. It holds for any number of ranks.

    `passes` counts those over the poles that had to be given up, and each of them that was not
    a mere miss of mu makes the next more `careful`. Thermal passes narrow `mu_range`, and
    one that nearly hits leaves Newton's `next_mu`.
    """

    budget: Budget
    stairs: Staircase
    samples: list[Sample] = field(default_factory=list)
    passes: int = 0
    careful: bool = False
    mu_range: tuple[float, float] | None = None
    next_mu: tuple[float, float] | None = None  # with dN / dmu

    def to_meta(self) -> dict[str, Any]:
        """Return all but the large arrays as JSON, for a checkpoint."""
        budget, stairs = self.budget, self.stairs
        return {
            "origin": budget.origin,
            "unit": budget.unit,
            "half_width": budget.half_width,
            "energies": stairs.energies.tolist(),
            "levels": stairs.counts.tolist(),
            "guide": stairs.guide.tolist(),
            "samples": [
                _pairs(np.array([s.centre, s.z, s.log_det, *[s.trace] * (s.trace is not None)]))
                for s in self.samples
            ],
            "passes": self.passes,
            "careful": self.careful,
            "mu_range": self.mu_range,
            "next_mu": self.next_mu,
        }

    @classmethod
    def from_meta(cls, meta: dict[str, Any], tol: float, weights: np.ndarray) -> Knowledge:
        """Return what `to_meta` has stored."""
        levels = np.array(meta["levels"])
        capacity = float(levels[-1] @ weights)
        samples = [_complex(pairs).tolist() for pairs in meta["samples"]]
        return cls(
            Budget(meta["origin"], meta["unit"], meta["half_width"], tol, capacity),
            Staircase(np.array(meta["energies"]), levels, weights, np.array(meta["guide"])),
            [Sample(centre.real, *rest) for centre, *rest in samples],
            meta["passes"],
            meta["careful"],
            meta["mu_range"] and tuple(meta["mu_range"]),
            meta["next_mu"] and tuple(meta["next_mu"]),
        )


@dataclass(frozen=True)
class Window:
    """One channel's eigenpairs in the last window, with their exact occupations."""

    pairs: Eigenpairs
    occupations: np.ndarray


@dataclass(frozen=True)
class Expansion:
    """The plan of one pass: rho = step(H - centre), to which the last level adds its `windows`.

    The step stands for the smearing of width `kT`, or at 0 for a sharp one. It is not sharp within
    `reach` of the centre. There lies a gap, or the windows with their `entropy`, or else the
    `crowded` interval that holds mu, whose levels share their electrons. Some multiple of `peak`
    then makes the count equal to `electrons`. `misplaced` is an energy error known beforehand.
    """

    centre: float
    step: PoleSum
    reach: float
    mu: float
    homo: float | None
    lumo: float | None
    half_width: float
    electrons: float | None
    kT: float = 0.0
    slope: np.ndarray | None = None
    crowded: tuple[float, float] | None = None
    windows: list[Window] | None = None
    entropy: float = 0.0
    misplaced: float = 0.0
    mu_is_final: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def peak(self) -> np.ndarray:
        """The weights of a function on the same poles that is large at the centre alone: the
        smearing's `slope`, or else a product of Lorentzians on the innermost poles."""
        if self.slope is not None:
            return self.slope
        weights = np.zeros_like(self.step.weights)
        if len(weights) and not self.kT:
            weights[-LANES:] = peak(self.step.poles[-LANES:]).weights
        return weights

    def to_meta(self) -> dict[str, Any]:
        """Return all but the large arrays as JSON, for a checkpoint."""
        return {
            "centre": self.centre,
            "poles": _pairs(self.step.poles),
            "weights": _pairs(self.step.weights),
            "reach": self.reach,
            "mu": self.mu,
            "homo": self.homo,
            "lumo": self.lumo,
            "half_width": self.half_width,
            "electrons": self.electrons,
            "kT": self.kT,
            "slope": None if self.slope is None else _pairs(self.slope),
            "crowded": self.crowded,
            "windows": self.windows
            and [[w.pairs.energies.tolist(), w.occupations.tolist()] for w in self.windows],
            "entropy": self.entropy,
            "misplaced": self.misplaced,
            "mu_is_final": self.mu_is_final,
            "warnings": self.warnings,
        }

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the large arrays by the names under which a checkpoint stores them."""
        vectors = (window.pairs.vectors for window in self.windows or ())
        return {f"{k}/vectors": V for k, V in enumerate(vectors) if V.shape[1]}

    @classmethod
    def from_stored(cls, stored: Stored, channels: list[Matrices]) -> Expansion:
        """Return what a checkpoint has stored, on any number of ranks."""
        meta = stored.meta["expansion"]

        def window(k: int, energies: list[float], occupations: list[float]) -> Window:
            V = channels[k].noise(0)
            if energies:
                V = read_part(f"{k}/vectors", stored, len(V), channels[k].comm)
            return Window(Eigenpairs(np.array(energies), V), np.array(occupations))

        return cls(
            centre=meta["centre"],
            step=PoleSum(_complex(meta["poles"]), _complex(meta["weights"])),
            reach=meta["reach"],
            mu=meta["mu"],
            homo=meta["homo"],
            lumo=meta["lumo"],
            half_width=meta["half_width"],
            electrons=meta["electrons"],
            kT=meta["kT"],
            slope=None if meta["slope"] is None else _complex(meta["slope"]),
            crowded=meta["crowded"] and tuple(meta["crowded"]),
            windows=meta["windows"] and [window(k, *w) for k, w in enumerate(meta["windows"])],
            entropy=meta["entropy"],
            misplaced=meta["misplaced"],
            mu_is_final=meta["mu_is_final"],
            warnings=tuple(meta["warnings"]),
        )


@dataclass
class Sums:
    """The sums over the poles so far. `matrices[k][name]` has values on channel k's pattern.

    The lost digits have cost at most `energy_error` in the band energy, and `density_error` in an
    entry of rho. `pivoting` marks the channels that have begun to pivot.
    """

    matrices: list[dict[str, np.ndarray]]
    pivoting: list[bool]
    poles: int = 0
    energy_error: float = 0.0
    density_error: float = 0.0

    def to_meta(self) -> dict[str, Any]:
        """Return all but the large arrays as JSON, for a checkpoint."""
        return {
            "names": list(self.matrices[0]),
            "pivoting": self.pivoting,
            "poles": self.poles,
            "energy_error": self.energy_error,
            "density_error": self.density_error,
        }

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the large arrays by the names under which a checkpoint stores them."""
        return {f"{k}/{name}": A for k, own in enumerate(self.matrices) for name, A in own.items()}

    @classmethod
    def from_stored(cls, stored: Stored, channels: list[Matrices]) -> Sums:
        """Return what a checkpoint has stored, on any number of ranks."""
        meta = stored.meta["sums"]
        matrices = [
            {name: read_part(f"{k}/{name}", stored, len(c.H), c.comm) for name in meta["names"]}
            for k, c in enumerate(channels)
        ]
        errors = meta["energy_error"], meta["density_error"]
        return cls(matrices, meta["pivoting"], meta["poles"], *errors)
