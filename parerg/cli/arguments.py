"""Reading a command line that holds both our options and PETSc's."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from parerg.driver import spellings
from parerg.errors import InputError

_NEGATIVE_NUMBER = re.compile(r"-\.?\d|-inf$|-nan$", re.IGNORECASE)
# PETSc's options have one dash and, but for these few, an underscore.
_PETSC_OPTION = re.compile(r"-[A-Za-z][A-Za-z0-9]*_\w+|-(info|history|citations|nox)")
# The options whose three numbers may stand as separate words, as in the input of a DFT program.
_TRIPLES = {
    **dict.fromkeys(("--kmesh", "--supercell"), re.compile(r"[0-9]+")),
    "--kshift": re.compile(r"[+-]?[0-9.]+(/[0-9]+)?"),
}

T = TypeVar("T")


def parsed_by(read: Callable[[str], T]) -> Callable[[str], T]:
    """Return `read` as the `type` of an option, so that its `InputError` names the option."""

    def checked(text: str) -> T:
        try:
            return read(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


class Parser(argparse.ArgumentParser):
    """A parser whose errors are `InputError`s, and whose numbers may be -1e-3, 1d-3 or 1/2."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break scripts when an option is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = _NEGATIVE_NUMBER
        self.register("type", float, parsed_by(spellings.number))

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_with_petsc(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Return our arguments, parsed, and the words that are PETSc's options and their values."""
        ours: list[str] = []
        petsc: list[str] = []
        words = _with_values_joined(words)
        for index, word in enumerate(words):
            if word == "--":
                return self.parse_args([*ours, *words[index:]]), petsc
            if _PETSC_OPTION.fullmatch(word):
                # PETSc would ignore a misspelt option of ours without a word.
                meant = "-" + word.replace("_", "-")
                if meant in self._option_string_actions:
                    self.error(f"{word} is spelt {meant}")
                petsc.append(word)
            elif index and _is_petsc_value(words[index - 1], word):
                petsc.append(word)
            else:
                ours.append(word)
        return self.parse_intermixed_args(ours), petsc


def _with_values_joined(words: Sequence[str]) -> list[str]:
    """Return the words, with `--kmesh 4 4 1` as `--kmesh 4,4,1` and `--kT 300 K` as `--kT 300K`.

    A word that is the name of a file stays as it is.
    """
    joined: list[str] = []
    for word in words:
        may_join = len(joined) > 1 and "--" not in joined and not os.path.isfile(word)
        option, value = joined[-2:] if may_join else ("", "")
        numbers = [*value.split(","), word]
        if (
            option in _TRIPLES
            and len(numbers) <= 3
            and all(map(_TRIPLES[option].fullmatch, numbers))
        ):
            joined[-1] += f",{word}"
        elif option == "--kT" and value[-1:].isdigit() and spellings.is_unit(word):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def _is_petsc_value(previous: str, word: str) -> bool:
    if not _PETSC_OPTION.fullmatch(previous):
        return False
    if word.startswith("-"):
        return bool(_NEGATIVE_NUMBER.match(word))
    # In `-log_view H.mtx` the file is our input, which PETSc must not be told to write to.
    return previous.startswith("-options_file") or not os.path.exists(word)
