"""CP2K's .csr files. Despite the name they are triplets, as text or as Fortran records."""

import re
from typing import Any

import numpy as np

from parerg.errors import InputError
from parerg.io.matrices import tables
from parerg.io.matrices.assembly import checked_indices
from parerg.io.matrices.binary import array_in, content_length, words
from parerg.io.matrices.files import File
from parerg.io.matrices.matrix import Matrix
from parerg.io.matrices.numbers import parse
from parerg.io.matrices.text import Text, head_contents
from parerg.linalg.rows import Rows
from parerg.models.limits import MAX_DIMENSION
from parerg.parallel.comm import collective_errors, on_root, own_range
from parerg.parallel.runtime import MPI

NAME = "CP2K csr"
# The text is printed as (2I8, E23.14E3), with one more value if it is complex.
_FIRST_LINE = re.compile(r"1\s+1(\s*-?0\.[0-9]{14}E[+-][0-9]{3}){1,2}")
_FILE_NAME = re.compile(r"(KS|S)_SPIN_([12])(_[KR]_)?")
_VALUES = {16: "<f8", 24: "<c16"}  # by the bytes of a record


def recognises(head: bytes) -> bool:
    """Return whether the file begins with the entry (1, 1), as CP2K prints it or as a record."""
    return bool(_record_bytes(head) or _FIRST_LINE.fullmatch(next(head_contents(head), "")))


def is_named(file: File) -> bool:
    """Return whether the file has one of CP2K's names, which identify a reformatted text too."""
    return bool(_FILE_NAME.search(file.path.name))


def read(file: File) -> list[Matrix]:
    """Return the matrix, in Hartree. Only the file's name tells which matrix and spin it is."""
    facts = _facts(file)
    if length := _record_bytes(file.head):
        return [Matrix(_records(file, length), NAME, **facts)]
    with Text(file) as text:

        def width() -> int:
            text.put_back(line := text.next_content("the first entry"))
            return 4 if len(parse(line, text.line + 1).values) == 4 else 3

        return [Matrix(tables.triplets(text, on_root(file.comm, width), base=1)[0], NAME, **facts)]


def _facts(file: File) -> dict[str, Any]:
    matrix, spin, kind = [("KS", "", ""), *_FILE_NAME.findall(file.path.name)][-1]
    if kind == "_R_":
        raise InputError(
            "it is one block of CP2K's REAL_SPACE output, whose cells are only in the log: write "
            "the matrices of the k-points instead"
        )
    if matrix == "S":
        return {}
    polarised = spin == "2" or file.sibling("KS_SPIN_1", "KS_SPIN_2")
    return {
        "units": "Hartree",
        "spin_degeneracy": 1 if polarised else None,
        "spin": int(spin) if polarised else None,
        "assumed": () if spin else ("a Kohn-Sham matrix without spin",),
        "needs_overlap": True,
        "overlap_file": file.sibling(f"KS_SPIN_{spin}", "S_SPIN_1") if spin else None,
    }


def _record_bytes(head: bytes) -> int | None:
    for length in _VALUES:
        first = words(head, "<i4", length // 4 + 2)
        if first[:3] == [length, 1, 1] and first[-1] == length:
            return length
    return None


def _records(file: File, length: int) -> Rows:
    """Return the matrix in a binary file, of whose records each rank reads a share."""
    comm = file.comm
    parts = [("before", "<i4"), ("index", "<i4", 2), ("value", _VALUES[length]), ("after", "<i4")]
    record = np.dtype(parts)
    count, rest = divmod(content_length(file, file.capacity), record.itemsize)
    if rest:
        raise InputError("the file is cut off inside a record")
    start, stop = own_range(count, comm)
    own = array_in(file.open, 0, record, comm)(start, stop)
    with collective_errors(comm):
        for k in np.flatnonzero((own["before"] != length) | (own["after"] != length))[:1]:
            raise InputError(f"record {start + k + 1:,} is damaged")
    index = checked_indices(own["index"].ravel(), MAX_DIMENSION - 1, comm, base=1).reshape(-1, 2)
    highest = comm.allreduce(int(index.max(initial=0)), op=MPI.MAX)
    return tables.assembled([(index, own["value"].copy())], 0, highest, count, comm)
