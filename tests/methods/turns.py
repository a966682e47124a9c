"""Divides long lists of cases among the three runs of `make test`, on 1, 2 and 3 ranks."""

import pytest

from parerg.parallel.runtime import MPI


def in_turn(number, quick=True):
    """The marks of a case that is `quick` in one of those runs, and a slow test in the others."""
    return () if quick and number % 3 == MPI.COMM_WORLD.size % 3 else pytest.mark.slow


def seeds(quick, count):
    """`count` seeds, of which the `quick` ones take turns."""
    place = {seed: number for number, seed in enumerate(quick)}
    return [pytest.param(s, marks=in_turn(place.get(s, 0), s in place)) for s in range(count)]


def turns(cases):
    """Parameters that take turns. The first is quick on one rank."""
    return [pytest.param(case, marks=in_turn(number)) for number, case in enumerate(cases, 1)]


def quick_on(ranks):
    """Marks a test as slow on any other number of ranks."""
    return (lambda test: test) if ranks == MPI.COMM_WORLD.size else pytest.mark.slow
