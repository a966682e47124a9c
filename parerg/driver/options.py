"""What a caller asks for, apart from the matrices."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from parerg.errors import InputError
from parerg.methods import registry
from parerg.methods.contract import PaperParameters
from parerg.methods.paper.settings import check_parameters

PAPER_METHODS = tuple(name for name, method in registry.METHODS.items() if not method.estimate)
METHODS = ("auto", *registry.METHODS)
ENGINES = ("auto", "petsc")  # of folded and feshbach

# The range of the accuracy promise. A looser tolerance is accepted, and gets the loosest.
TIGHTEST, LOOSEST = 1e-12, 1e-4


@dataclass(frozen=True)
class Options:
    """The arguments of `parerg.solve` that are numbers and names. Raises `InputError`."""

    electrons: float | None = None
    filling: float | None = None
    mu: float | None = None
    spin_degeneracy: float = 2.0
    weights: tuple[float, ...] | None = None
    kT: float = 0.0
    tol: float = 1e-8
    method: str = "auto"
    energy_density: bool = False
    states: int = 0
    paper: PaperParameters = PaperParameters()  # noqa: RUF009
    engine: str = "auto"

    def __post_init__(self) -> None:
        given = [name for name in ("electrons", "filling", "mu") if getattr(self, name) is not None]
        if len(given) != 1:
            excess = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"give one of electrons, filling and mu{excess}")
        for name in (*given, "spin_degeneracy", "kT", "tol"):
            object.__setattr__(self, name, _number(name, getattr(self, name)))
        if self.weights is not None:
            listed = self.weights if hasattr(self.weights, "__iter__") else [self.weights]
            object.__setattr__(self, "weights", tuple(_number("a weight", w) for w in listed))
        if not isinstance(self.states, Integral) or self.states < 0:
            raise InputError(f"states must be an integer, 0 or more, not {self.states!r}")
        object.__setattr__(self, "states", int(self.states))
        object.__setattr__(self, "energy_density", bool(self.energy_density))
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}")
        if self.engine != "auto" and self.method not in ("folded", "feshbach"):
            raise InputError(f"engine {self.engine} is for folded and feshbach, not {self.method}")
        self._check_paper()

    def _check_paper(self) -> None:
        plain: dict[str, Any] = {}
        for name, value in asdict(self.paper).items():
            if value is None:
                continue
            label = name.replace("_", "-")
            if self.method not in PAPER_METHODS:
                raise InputError(
                    f"{label} belongs to the methods {', '.join(PAPER_METHODS)}; method "
                    f"{self.method} takes only a tolerance"
                )
            if not isinstance(value, Real) or value != value:
                raise InputError(f"{label} must be a number, not {value!r}")
            plain[name] = int(value) if isinstance(value, Integral) else float(value)
        object.__setattr__(self, "paper", PaperParameters(**plain))
        if self.method in PAPER_METHODS:
            check_parameters(self.paper, self.method, self.kT)

    def full_states(self, channels: int) -> list[float]:
        """The electrons in a full state of each channel: g times its weight.

        Weights that miss a whole sum only by their rounding are scaled to it. Otherwise a full
        band would not hold a whole number of electrons, and an insulator would become a metal.
        """
        weights, g = self.weights or (1.0,) * channels, self.spin_degeneracy
        total = math.fsum(weights)
        decimals = max(-int(Decimal(repr(weight)).as_tuple().exponent) for weight in weights)
        # Each may be off by a unit of its last decimal, or by the rounding of single precision.
        rounding = min(len(weights) * 10.0**-decimals + 1e-7 * total, 0.02) * (decimals > 1)
        bands = (self.electrons or 0) / (g * total)
        counted_on = bands > 0.5 and abs(bands - round(bands, 0)) <= 1e-12 * bands
        if total > 0.5 and abs(total - round(total)) <= rounding and not counted_on:
            g *= round(total) / total
        return [g * weight for weight in weights]

    def to_json(self) -> dict[str, Any]:
        """A flat dictionary, whose keys are part of the checkpoint and result formats.

        A checkpoint belongs to the options that it stores. So an option that older files lack
        is left out while it has its default.
        """
        paper = self.paper
        return {
            "beta0": paper.beta0,
            "q": paper.q,
            "order": paper.order,
            "cut": paper.cut,
            "max_levels": paper.max_levels,
            "radius": paper.radius,
            "electrons": self.electrons,
            "filling": self.filling,
            "mu": self.mu,
            "spin_degeneracy": self.spin_degeneracy,
            "weights": self.weights and list(self.weights),
            "kT": self.kT,
            "tol": self.tol,
            "method": self.method,
            "energy_density": self.energy_density,
            "states": self.states,
            **({} if self.engine == "auto" else {"engine": self.engine}),
        }

    @classmethod
    def from_json(cls, flat: dict[str, Any]) -> Options:
        """The inverse of `to_json`."""
        rest = dict(flat)
        paper = {field.name: rest.pop(field.name, None) for field in fields(PaperParameters)}
        return cls(**rest, paper=PaperParameters(**paper))


_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "electrons": (lambda x: 0 <= x < math.inf, "finite and not negative"),
    "filling": (lambda x: 0 <= x <= 1, "from 0 (an empty band) to 1 (a full one)"),
    "mu": (lambda x: abs(x) <= 1e100, "finite, and at most 1e100 in size"),
    "spin_degeneracy": (lambda x: 1e-100 <= x <= 1e100, "positive, from 1e-100 to 1e100"),
    "a weight": (lambda x: 1e-100 <= x <= 1e100, "positive, from 1e-100 to 1e100"),
    "kT": (lambda x: 0 <= x <= 1e100, "from 0 to 1e100"),
    "tol": (lambda x: TIGHTEST <= x < 1, f"at least {TIGHTEST:g} and below 1"),
}


def _number(name: str, value: Any) -> float:
    valid, wanted = _RANGES[name]
    label = name.replace("_", " ")
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"{label} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not valid(number):
        raise InputError(f"{label} must be {wanted}, not {number:.12g}")
    return number
