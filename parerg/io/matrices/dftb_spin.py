"""What the names of DFTB+'s files say of spin.

With collinear spin, DFTB+ writes H / 2 for each spin, into files whose names end in 1 and 2.
Nothing inside a file shows that, nor the release: 17.1 and those before it wrote H itself.
"""

import re
from typing import Any

import numpy as np

from parerg.io.matrices.files import File, naming
from parerg.io.matrices.numbers import numbers_in
from parerg.io.matrices.text import head_contents

_NAME = re.compile(r"(ham(?:sqr|real))([12])(?![0-9])")
# Exchange parts the two spins' entries by far less than this factor. An unpolarised run
# overwrites the first file alone, which is then twice as large as the second.
_LEFT_OVER = 1.7
_DOUBLED = "H / 2 for each spin, as DFTB+ writes after 17.1"
_OLD_PARSER = 5  # the version of the input in DFTB+ 17.1


def spin_of(file: File) -> tuple[float, dict[str, Any]]:
    """Return the factor that turns the file's entries into H's, and the fields of its `Matrix`."""
    facts: dict[str, Any] = {"units": "Hartree", "needs_overlap": True}
    found = _NAME.findall(file.path.name)
    if not found:
        return 1.0, facts | {"assumed": ("no spin",) * ("over" not in file.path.name)}
    stem, spin = found[-1]
    if spin == "1":
        down = file.sibling(f"{stem}1", f"{stem}2")
        if down is None:
            return 1.0, facts
        with naming(down):
            other = File.at(down, file.comm)
        if not _are_a_pair(file, other):
            warning = (
                f"{down} does not match {file.path}, which is read as a Hamiltonian without spin: "
                "if it is left from an earlier run, remove it"
            )
            return 1.0, facts | {"warnings": (warning,)}
    facts |= {"spin_degeneracy": 1, "spin": int(spin), "assumed": (_DOUBLED,)}
    parser = file.setting(r"ParserVersion\s*=\s*([0-9]{1,3})", "dftb_pin.hsd")
    if parser and int(parser[1]) <= _OLD_PARSER:
        facts["warnings"] = (
            f"{parser[0]} may be from DFTB+ 17.1 or older, which wrote H for each spin, but the "
            "entries were doubled as for later releases: if so, rename the files to up.dat and "
            "down.dat, and give --spin-degeneracy 1",
        )
    return 2.0, facts


def _are_a_pair(up: File, down: File) -> bool:
    """Return whether the two have the same sizes, and first entries of about the same magnitude."""
    lines = [list(head_contents(file.head)) for file in (up, down)]
    if not lines[1] or lines[0][0].split() != lines[1][0].split():
        return False
    # The head's last word may be cut, and only entries have a decimal point.
    words = [[word for word in " ".join(part).split()[:-1] if "." in word] for part in lines]
    first, second = (numbers_in(" ".join(part[: min(map(len, words))])) for part in words)
    if first is None or second is None:
        return True  # Reading the damaged one will say what is wrong.
    return bool(np.linalg.norm(first) <= _LEFT_OVER * np.linalg.norm(second))
