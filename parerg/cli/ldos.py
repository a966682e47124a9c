"""The options for the local density of states, which follows a solve."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from parerg.cli.arguments import parsed_by
from parerg.driver import spellings
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.driver.ldos import LocalDensityOfStates
    from parerg.driver.supervise import Supervision
    from parerg.result import Result


def add_arguments(group: argparse._ArgumentGroup) -> None:
    """Add the options that `compute` reads."""
    add = group.add_argument
    add("--ldos", metavar="FILE", help="the local density of states, as text or as a result .h5")
    add(
        "--energies",
        type=parsed_by(spellings.energies),
        metavar="E1,E2,...",
        help="where it is taken, as in -0.5,mu,mu+0.1 or mu-1:mu+1:21 (default: mu)",
    )
    add(
        "--broadening", type=parsed_by(width), metavar="W", help="the half width of its Lorentzians"
    )


def width(text: str) -> float:
    """Return the positive number of --broadening."""
    value = spellings.number(text)
    if not 1e-100 <= value <= 1e100:
        raise InputError(f"{text!r} is not a positive number")
    return value


def check(args: argparse.Namespace) -> None:
    """Refuse a request that is not whole, or whose answer would be written nowhere."""
    if args.broadening is None and (args.ldos is not None or args.energies):
        raise InputError("the local density of states needs --broadening W, in H's units")
    if args.broadening is not None and args.ldos is None and args.output is None:
        raise InputError("the local density of states needs a file: give --ldos or --output")


def compute(
    args: argparse.Namespace, job: Job, result: Result, supervision: Supervision
) -> LocalDensityOfStates | None:
    """Return the local density of states that `args` ask for, if any. Collective."""
    from parerg.driver.ldos import local_density
    from parerg.driver.spectral import check_request

    if args.broadening is None:
        return None
    asked = args.energies or [spellings.Energy(0.0, from_mu=True)]
    energies = [energy.value + result.mu * energy.from_mu for energy in asked]
    return local_density(job, *check_request(energies, args.broadening), supervision)
