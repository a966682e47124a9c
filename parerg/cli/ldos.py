"""The options for the local density of states, which follows a solve."""

from __future__ import annotations

import argparse
import math
import re
from typing import TYPE_CHECKING, NamedTuple

from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.driver.ldos import LocalDensityOfStates
    from parerg.driver.supervise import Supervision
    from parerg.result import Result

_FROM_MU = re.compile(r"\s*mu\s*(?:([+-])\s*(\S+)\s*)?", re.IGNORECASE)


class Energy(NamedTuple):
    """A `value` in H's units, from zero or from the Fermi level."""

    value: float
    from_mu: bool


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the options that `compute` reads."""
    add = group.add_argument
    add("--ldos", metavar="FILE", help="the local density of states, as text or as a result .h5")
    add(
        "--energies",
        type=_energies,
        metavar="E1,E2,...",
        help="where it is taken, as in -0.5,mu,mu+0.1 (default: mu)",
    )
    add("--broadening", type=_width, metavar="W", help="the half width of its Lorentzians")


def _energies(text: str) -> list[Energy]:
    found = []
    for word in text.replace("\N{MINUS SIGN}", "-").split(","):
        relative = _FROM_MU.fullmatch(word)
        found.append(
            Energy(_number("".join(relative.groups("0")) if relative else word), bool(relative))
        )
    if not all(abs(energy.value) <= 1e100 for energy in found):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as -0.5,mu,mu+0.1")
    return found


def _width(text: str) -> float:
    if not 1e-100 <= _number(text) <= 1e100:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def check(args: argparse.Namespace) -> None:
    """Refuse a request that is not whole, or whose answer would be written nowhere."""
    if args.broadening is None and (args.ldos is not None or args.energies):
        raise InputError("the local density of states needs --broadening W, in H's units")
    if args.broadening is not None and args.ldos is None and args.output is None:
        raise InputError("the local density of states needs a file: give --ldos or --output")


def compute(
    args: argparse.Namespace, job: Job, result: Result, supervision: Supervision
) -> LocalDensityOfStates | None:
    """What `args` ask for, if anything. Collective."""
    from parerg.driver.ldos import check_request, local_density

    if args.broadening is None:
        return None
    asked = args.energies or [Energy(0.0, from_mu=True)]
    energies = [energy.value + result.mu * energy.from_mu for energy in asked]
    return local_density(job, *check_request(energies, args.broadening), supervision)
