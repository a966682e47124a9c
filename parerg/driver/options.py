"""What a caller asks for, apart from the matrices."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from parerg.driver import spellings
from parerg.errors import InputError
from parerg.methods import registry
from parerg.methods.contract import PaperParameters
from parerg.methods.paper.settings import check_parameters
from parerg.numerics.smearing import SMEARINGS

PAPER_METHODS = tuple(name for name, method in registry.METHODS.items() if not method.estimate)
METHODS = ("auto", *registry.METHODS)
ENGINES = ("auto", "petsc")  # of folded and feshbach

# The range of the accuracy promise. A looser tolerance is accepted, and gets the loosest.
TIGHTEST, LOOSEST = 1e-12, 1e-4
MOST_K_POINTS = 10**8
# The options that the first files of each format did not have, with their defaults.
_LATER = {
    "engine": "auto",
    "kmesh": None,
    "kshift": None,
    "smearing": "fermi",
    "moment": None,
    "overlap_cutoff": None,
}
# What other programs call the smearings.
_SMEARING_NAMES = {
    **dict.fromkeys(("fermi-dirac", "fd"), "fermi"),
    "gauss": "gaussian",
    **dict.fromkeys(("methfessel-paxton", "mp", "m-p"), "mp1"),
    **dict.fromkeys(("marzari-vanderbilt", "mv", "m-v"), "cold"),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `parerg.solve` that are numbers and names, checked and in one spelling.

    Making one raises `InputError` for a value that cannot be used.
    """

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
    kmesh: tuple[int, ...] | None = None
    smearing: str = "fermi"
    moment: float | None = None
    overlap_cutoff: float | None = None
    kshift: tuple[float, ...] | None = None  # in steps of the mesh; None for no shift
    teams: int | None = None  # It changes no answer, so no file stores it.

    def __post_init__(self) -> None:
        given = [name for name in ("electrons", "filling", "mu") if getattr(self, name) is not None]
        if len(given) != 1:
            excess = f", not {' and '.join(given)}" if given else ""
            raise InputError(f"give one of electrons, filling and mu{excess}")
        given += [name for name in ("moment", "overlap_cutoff") if getattr(self, name) is not None]
        for name in (*given, "spin_degeneracy", "kT", "tol"):
            object.__setattr__(self, name, _number(name, getattr(self, name)))
        if self.weights is not None:
            listed = self.weights if hasattr(self.weights, "__iter__") else [self.weights]
            object.__setattr__(self, "weights", tuple(_number("a weight", w) for w in listed))
        if not isinstance(self.states, Integral) or self.states < 0:
            raise InputError(f"states must be an integer, 0 or more, not {self.states!r}")
        object.__setattr__(self, "states", int(self.states))
        if self.teams is not None:
            if not isinstance(self.teams, Integral) or self.teams is True or self.teams < 1:
                raise InputError(f"teams must be a whole number, 1 or more, not {self.teams!r}")
            object.__setattr__(self, "teams", int(self.teams))
        object.__setattr__(self, "energy_density", bool(self.energy_density))
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {self.engine!r}")
        if self.engine != "auto" and self.method not in ("folded", "feshbach"):
            raise InputError(f"engine {self.engine} is for folded and feshbach, not {self.method}")
        self._check_paper()
        self._check_occupations()
        if self.kmesh is not None:
            object.__setattr__(self, "kmesh", mesh_shape(self.kmesh))
            if self.states:
                raise InputError("states are not given on a k-mesh: use parerg bands")
        object.__setattr__(self, "kshift", _mesh_shift(self.kshift, self.kmesh))

    def _check_occupations(self) -> None:
        if isinstance(self.smearing, str):
            name = self.smearing.lower()
            object.__setattr__(self, "smearing", _SMEARING_NAMES.get(name, name))
        if not (isinstance(self.smearing, str) and self.smearing in SMEARINGS):
            known = ", ".join(SMEARINGS)
            raise InputError(f"smearing must be one of {known}, not {self.smearing!r}")
        if self.smearing != "fermi" and not self.kT:
            raise InputError(f"smearing {self.smearing} needs a width: give kT")
        if self.moment is not None and self.mu is not None:
            raise InputError("a moment fixes each spin's count: give electrons or filling, not mu")
        if self.method != "auto":
            registry.check_options(self.method, self.smearing, self.overlap_cutoff)

    def _check_paper(self) -> None:
        plain: dict[str, Any] = {}
        for name, value in vars(self.paper).items():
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
        """Return the electrons in a full state of each channel: g times its weight.

        Weights that miss a whole sum only by their rounding are scaled to it. Otherwise a full band
        would not hold a whole number of electrons, and an insulator would become a metal.
        """
        weights, g = self.weights, self.spin_degeneracy
        if not weights:
            return [g] * channels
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
        """Return a flat dictionary, whose keys are part of the checkpoint and result formats.

        A checkpoint belongs to the options that it stores. So an option that older files lack is
        left out while it has its default.
        """
        paper = self.paper
        later = {name: getattr(self, name) for name in _LATER}
        later["kmesh"] = self.kmesh and list(self.kmesh)
        later["kshift"] = self.kshift and list(self.kshift)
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
            **{name: value for name, value in later.items() if value != _LATER[name]},
        }

    @classmethod
    def from_json(cls, flat: dict[str, Any]) -> Options:
        """Return the options of `to_json`. Keys that another kind of run has added are ignored."""
        own = {field.name: flat[field.name] for field in fields(cls) if field.name in flat}
        paper = {field.name: flat.get(field.name) for field in fields(PaperParameters)}
        return cls(**own, paper=PaperParameters(**paper))


def mesh_shape(given: Any) -> tuple[int, ...]:
    """Return the three lengths of a k-mesh, from up to three or from a text such as "8x8x1"."""
    shape = spellings.lengths(given, "kmesh")
    if math.prod(shape) > MOST_K_POINTS:
        raise InputError(f"a mesh is limited to {MOST_K_POINTS:,} k-points")
    return shape


def _mesh_shift(given: Any, kmesh: tuple[int, ...] | None) -> tuple[float, ...] | None:
    """Return the shift along each direction, or None if all three are 0.

    A single number shifts every direction that has several points, or else the first.
    """
    if given is None:
        return None
    given = spellings.numbers(given) if isinstance(given, str) else given
    given = given.tolist() if hasattr(given, "tolist") else given
    steps = [_number("kshift", x) for x in (given if isinstance(given, Iterable) else [given])]
    if not 1 <= len(steps) <= 3:
        raise InputError(f"kshift must be up to three numbers, as in 0.5,0.5,0, not {given!r}")
    if len(steps) == 1 and kmesh and max(kmesh) > 1:
        steps = [steps[0] if length > 1 else 0.0 for length in kmesh]
    return (*steps, 0.0, 0.0)[:3] if any(steps) else None


_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    "electrons": (lambda x: 0 <= x < math.inf, "finite and not negative"),
    "filling": (lambda x: 0 <= x <= 1, "from 0 (an empty band) to 1 (a full one)"),
    "mu": (lambda x: abs(x) <= 1e100, "finite, and at most 1e100 in size"),
    "spin_degeneracy": (lambda x: 1e-100 <= x <= 1e100, "positive, from 1e-100 to 1e100"),
    "a weight": (lambda x: 1e-100 <= x <= 1e100, "positive, from 1e-100 to 1e100"),
    "kT": (lambda x: 0 <= x <= 1e100, "from 0 to 1e100"),
    "kshift": (lambda x: abs(x) <= 1, "from -1 to 1, in steps of the mesh"),
    "moment": (math.isfinite, "finite"),
    "overlap_cutoff": (lambda x: 0 < x < 1, "above 0 and below 1"),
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
