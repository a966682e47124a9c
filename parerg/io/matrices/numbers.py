"""Numbers in text, as C, Fortran and people write them. Nothing is guessed or skipped."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from parerg.errors import InputError

BLANKS = "\v\f\x1a\xa0\u2009\u202f\ufeff"
# `%` and `#` must follow a blank, or Windows' 1.#INF would pass for 1.
COMMENT = re.compile(rf"[%#](?<![^\s{BLANKS}].).*|!.*")
_PLAIN = b"0123456789+-.eE \t\n"
_SPELLINGS = str.maketrans("dDqQE\N{MINUS SIGN}" + BLANKS, "eeeee-" + " " * len(BLANKS))
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.[0-9]{0,40})(?=[+-][0-9]{3}(?![0-9.e]))")
_TOUCHING_SIGN = re.compile(r"[+-](?<=[0-9.].)(?!0[0-9])")
_LAST_FIELD = re.compile(r"\.([0-9]{3,40})(?:e[+-]([0-9]{2,3}))?$")
_TWO_POINTS = re.compile(r"\.[0-9e+-]{3,60}\.")


def at_line(line: int, cause: str) -> InputError:
    """Return the error for a fault on a line."""
    return InputError(f"line {line}: {cause}")


@dataclass(frozen=True)
class Numbers:
    """The `values` in a piece of text. Line `lines[k]` holds `counts[k]` of them, at least one.

    `start` is the number of values in the pieces before this one.
    """

    values: np.ndarray
    counts: np.ndarray
    lines: np.ndarray
    start: int = 0

    @property
    def firsts(self) -> np.ndarray:
        """Where each line begins in `values`."""
        return np.cumsum(self.counts) - self.counts

    def line_of(self, index: int) -> int:
        """Return the line that holds `values[index]`."""
        return int(self.lines[np.searchsorted(np.cumsum(self.counts), index, side="right")])

    def split(self, lines: int | None) -> tuple[Numbers, Numbers]:
        """Return the first so many `lines`, or all if that is None, and the rest."""
        lines = len(self.counts) if lines is None else lines
        cut = int(self.counts[:lines].sum())
        return (
            Numbers(self.values[:cut], self.counts[:lines], self.lines[:lines], self.start),
            Numbers(self.values[cut:], self.counts[lines:], self.lines[lines:], self.start + cut),
        )

    def joined(self, later: Numbers) -> Numbers:
        """Return these lines followed by the `later` ones."""
        pairs = (self.values, later.values), (self.counts, later.counts), (self.lines, later.lines)
        values, counts, lines = map(np.concatenate, pairs)
        return Numbers(values, counts, lines, self.start)

    def expect(self, widths: int | np.ndarray, meaning: str) -> None:
        """Require each line to hold `widths` numbers."""
        widths = np.broadcast_to(widths, self.counts.shape)
        for k in np.flatnonzero(self.counts != widths)[:1]:
            fault = "an extra column" if self.counts[k] > widths[k] else "a missing column"
            found = f"{self.counts[k]} number{'s' * bool(self.counts[k] > 1)}"
            raise at_line(self.lines[k], f"{fault}: {found} instead of {widths[k]} ({meaning})")

    def whole(self, where: slice | np.ndarray, low: int, high: int, name: str) -> np.ndarray:
        """Return `values[where]`, which must be whole numbers from `low` to `high`."""
        values = self.values[where]
        for k in np.flatnonzero((values < low) | (values > high) | (values != values.round()))[:1]:
            value = values.flat[k]
            if value != round(value):
                cause = "is not a whole number"
            elif (value, low) == (0, 1) and name.endswith(("index", "pointer")):
                cause = "suggests 0-based indices, but this format counts from 1"
            else:
                cause = f"is outside the limits of {low:,} to {high:,}"
            line = self.line_of(np.arange(len(self.values))[where].flat[k])
            raise at_line(line, f"the {name} {value:.16g} {cause}")
        return values.astype(np.int64)

    def integer(self, index: int, low: int, high: int, name: str) -> int:
        """Return `values[index]`, which must be a whole number from `low` to `high`."""
        return int(self.whole(slice(index, index + 1), low, high, name)[0])


def parse(text: str, line: int = 1) -> Numbers:
    """Return the numbers in `text`, which begins on `line` and may hold only those and comments."""
    if "%" in text or "#" in text or "!" in text:
        text = COMMENT.sub("", text)
    converted = _convert(text)
    if converted is None:
        raise _fault(text, line)
    data, values = converted
    codes = np.frombuffer(b" " + data + b"\n", np.uint8)
    blank = codes <= ord(" ")
    starts = np.flatnonzero(blank[:-1] > blank[1:])
    counts = np.diff(np.searchsorted(starts, np.flatnonzero(codes == ord("\n"))), prepend=0)
    filled = np.flatnonzero(counts)
    return Numbers(values, counts[filled], filled + line)


def numbers_in(text: str) -> np.ndarray | None:
    """Return the numbers in `text`, or None if it holds anything else but comments."""
    converted = _convert(COMMENT.sub("", text))
    return None if converted is None else converted[1]


def _convert(text: str) -> tuple[bytes, np.ndarray] | None:
    """Return the text with one blank-separated word for each number, and the numbers."""
    for repair in (str, _respelt, _separated):
        text = repair(text)
        data = text.encode("ascii", "replace")
        if not data.translate(None, _PLAIN):
            words = data.split()
            try:
                values = np.fromiter(map(float, words), float, len(words))
            except ValueError:
                continue
            return (data, values) if np.isfinite(values).all() else None
    return None


def _respelt(text: str) -> str:
    return text.translate(_SPELLINGS)


def _separated(text: str) -> str:
    text = _TOUCHING_SIGN.sub(r" \g<0>", _BARE_EXPONENT.sub(r"\1e", text))
    return re.sub(r"\S+", _fixed_fields, text) if _TWO_POINTS.search(text) else text


def _fixed_fields(match: re.Match[str]) -> str:
    """Divide unsigned fields that touch, if all have the digits of the last after their point."""
    word = match[0]
    if word.count(".") > 1 and (last := _LAST_FIELD.search(word)):
        exponent = f"e[+-][0-9]{{{len(last[2])}}}" if last[2] else ""
        fields = re.findall(rf"[+-]?[0-9]{{1,20}}\.[0-9]{{{len(last[1])}}}{exponent}", word)
        if "".join(fields) == word:
            return " ".join(fields)
    return word


def _fault(text: str, line: int) -> InputError:
    """Name the first word that is no number."""
    lines = text.split("\n")
    bad = _first_bad(lines)
    words = re.split("[ \t]+", lines[bad])
    word = words[_first_bad(words)]
    if "," in word:
        cause = "has a comma; use a decimal point, not a decimal comma, and blanks between fields"
    elif "**" in word:
        cause = "is a Fortran field that overflowed; write the file with wider fields"
    elif re.search("nan|inf|#ind|e[+]?[0-9]{3}$", word, re.IGNORECASE):
        cause = "is not a finite number"
    else:
        cause = "is not a number"
    return at_line(line + bad, f"{word[:40]!r} {cause}")


def _first_bad(parts: list[str]) -> int:
    low, high = 0, len(parts)
    while high - low > 1:
        middle = (low + high) // 2
        if _convert(" ".join(parts[low:middle])) is None:
            high = middle
        else:
            low = middle
    return low
