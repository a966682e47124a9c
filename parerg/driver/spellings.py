"""Numbers as physicists write them: 1d-3, 1/2, 300K, 4 4 1. This needs neither NumPy nor MPI."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

from parerg.errors import InputError

# Each unit of energy in eV, from CODATA 2018. A kelvin stands for Boltzmann's constant times 1 K.
_HARTREE = 27.211386245988
_IN_EV = {
    "k": 8.617333262e-5,
    "ev": 1.0,
    "mev": 1e-3,
    **dict.fromkeys(("ry", "ryd", "rydberg"), _HARTREE / 2),
    "mry": _HARTREE / 2e3,
    **dict.fromkeys(("ha", "hartree"), _HARTREE),
    "mha": _HARTREE / 1e3,
}
_WITH_UNIT = re.compile(rf"(.*[0-9.])\s*({'|'.join(_IN_EV)})\s*", re.IGNORECASE)
_AXES = {letter: axis for letters in ("abc", "xyz", "123") for axis, letter in enumerate(letters)}
_PLAIN = str.maketrans("dD\N{MINUS SIGN}", "ee-")
_FROM_MU = re.compile(r"\s*mu\s*(?:([+-])\s*(\S+)\s*)?", re.IGNORECASE)
MOST_ENERGIES = 10**6


class Energy(NamedTuple):
    """A `value` in H's units, counted from zero or from the Fermi level."""

    value: float
    from_mu: bool


def number(text: str) -> float:
    """Return the number in `text`, which may be a fraction or have Fortran's exponent, 1d-3."""
    above, slash, below = text.translate(_PLAIN).partition("/")
    try:
        return float(above) / float(below) if slash else float(above)
    except (ValueError, ZeroDivisionError):
        raise InputError(f"{text!r} is not a number") from None


def numbers(text: str) -> tuple[float, ...]:
    """Return the numbers in `text`, between which stand commas or blanks."""
    return tuple(map(number, re.split(r"\s*,\s*|\s+", text.strip())))


def energies(text: str) -> list[Energy]:
    """Return the energies in a list such as -0.5,mu,mu+0.1, whose items may be ranges.

    The range FROM:TO:COUNT has COUNT evenly spaced energies, with both ends. Its ends are both
    plain numbers, or both counted from mu.
    """
    found: list[Energy] = []
    for word in text.replace("\N{MINUS SIGN}", "-").split(","):
        found += _range(word) if ":" in word else [_energy(word)]
        if len(found) > MOST_ENERGIES:
            raise InputError(f"the energies are limited to {MOST_ENERGIES:,}")
    if not all(abs(energy.value) <= 1e100 for energy in found):
        raise InputError(
            f"{text!r} is not a list such as -0.5,mu,mu+0.1, or a range such as -1:1:21"
        )
    return found


def _energy(word: str) -> Energy:
    """Return the energy of one word. Its value is NaN if the word is none."""
    relative = _FROM_MU.fullmatch(word)
    try:
        return Energy(number("".join(relative.groups("0")) if relative else word), bool(relative))
    except InputError:
        return Energy(math.nan, False)


def _range(word: str) -> list[Energy]:
    *ends, count = word.split(":")
    if len(ends) != 2 or not re.fullmatch(r"\s*0*[1-9][0-9]{0,17}\s*", count):
        raise InputError(f"{word!r} is not a range FROM:TO:COUNT, in which COUNT is a whole number")
    (first, from_mu), (last, to_mu), steps = *map(_energy, ends), int(count) - 1
    if math.isnan(first + last):
        return [Energy(math.nan, False)]
    if from_mu != to_mu:
        raise InputError(f"in {word!r}, count both ends from mu or neither, as in mu-1:mu+1:21")
    if steps >= MOST_ENERGIES:
        raise InputError(f"the energies are limited to {MOST_ENERGIES:,}")
    if steps == 0 and first != last:
        raise InputError(f"the range {word!r} needs a COUNT of 2 or more, for its two ends")
    inner = [first + k * ((last - first) / steps) for k in range(steps)]
    return [Energy(value, from_mu) for value in (*inner, last)]


def is_unit(word: str) -> bool:
    """Return whether `word` names a unit that kT may have."""
    return word.lower() in _IN_EV


def temperature(text: str, units: str | None) -> float:
    """Return kT in H's `units`, from a number in those units or a text such as 300K or 25meV."""
    found = _WITH_UNIT.fullmatch(text)
    try:
        value = number(found[1] if found else text)
    except InputError:
        raise InputError(
            f"kT must be a number, with or without a unit (K, meV, eV, Ry, Ha), not {text!r}"
        ) from None
    if not found or value == 0:
        return value
    in_ev = value * _IN_EV[found[2].lower()]
    if (units or "").lower() not in _IN_EV:
        raise InputError(
            f"H's unit of energy is not known, so kT = {text} cannot be converted: give "
            f"{in_ev:.6g} if H is in eV, {in_ev / _IN_EV['ry']:.6g} if in Ry, or "
            f"{in_ev / _HARTREE:.6g} if in Hartree"
        )
    return in_ev / _IN_EV[str(units).lower()]


def lengths(given: Any, name: str) -> tuple[int, ...]:
    """Return three lengths, from up to three whole numbers or a text such as 8x8x1 or 8,8,1."""
    if isinstance(given, str):
        parts = re.split(r"\s*[xX\N{MULTIPLICATION SIGN},]\s*|\s+", given.strip())
        if len(parts) > 3 or not all(re.fullmatch("0*[1-9][0-9]{0,17}", part) for part in parts):
            raise InputError(f"{given!r} is not a size: give positive whole numbers, as in 64x8x1")
        given = list(map(int, parts))
    found = given.tolist() if hasattr(given, "tolist") else given
    found = list(found) if isinstance(found, Iterable) else [found]
    whole = all(isinstance(x, Integral) and x is not True and int(x) > 0 for x in found)
    if not (whole and 1 <= len(found) <= 3):
        raise InputError(f"{name} must be up to three positive whole numbers, not {given!r}")
    return (*map(int, found), 1, 1)[:3]


def axes(given: Any) -> tuple[int, ...]:
    """Return directions as 0, 1 and 2, from those numbers or from letters such as "bc"."""
    if isinstance(given, str):
        found = [_AXES.get(letter) for letter in given.lower().replace(",", "")] or [None]
    else:
        listed = given if isinstance(given, Iterable) else [] if given is None else [given]
        found = [_AXES.get(x.lower()) if isinstance(x, str) else x for x in listed]
    if not all(
        isinstance(x, Integral) and not isinstance(x, bool) and x in range(3) for x in found
    ):
        raise InputError(f"{given!r} is not a choice of the directions a, b and c")
    return tuple(sorted({int(axis or 0) for axis in found}))
