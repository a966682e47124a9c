"""Reading a command line that holds both our options and PETSc's."""

import argparse
import os
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from parerg.errors import InputError

_NEGATIVE_NUMBER = re.compile(r"-\.?\d|-inf$|-nan$", re.IGNORECASE)
# PETSc's options have one dash and, but for these few, an underscore.
_PETSC_OPTION = re.compile(r"-[A-Za-z][A-Za-z0-9]*_\w+|-(info|history|citations|nox)")


class Parser(argparse.ArgumentParser):
    """A parser whose errors are `InputError`s, and which takes `-1e-3` for a value."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break scripts when an option is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = _NEGATIVE_NUMBER

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_with_petsc(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """Our arguments, parsed, and PETSc's options with their values."""
        ours: list[str] = []
        petsc: list[str] = []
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


def _is_petsc_value(previous: str, word: str) -> bool:
    if not _PETSC_OPTION.fullmatch(previous):
        return False
    if word.startswith("-"):
        return bool(_NEGATIVE_NUMBER.match(word))
    # In `-log_view H.mtx` the file is our input, which PETSc must not be told to write to.
    return previous.startswith("-options_file") or not os.path.exists(word)
