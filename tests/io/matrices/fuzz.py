"""Reads mutated files. Each must give a sound matrix or one line of refusal, and soon.

For a long run: python -m tests.io.matrices.fuzz PARSER CPU_SECONDS [FIRST_SEED]
"""

import faulthandler
import gzip
import io
import itertools
import random
import re
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.io.matrices import read_matrices, siesta, text
from parerg.models import Tiling, limits
from parerg.parallel.memory import Memory
from parerg.parallel.runtime import MPI
from tests.io.matrices import samples
from tests.io.matrices.samples import ALL, general, hermitian

G, H = general(3, is_complex=True), hermitian(4)
BLOCKS = samples.in_three_cells(hermitian(2))
CELLS = samples.in_three_cells(H)
AIMS = samples.aims(CELLS)
WORDS = [
    *["0", "1", "2", "3", "5", "7", "-1", "-0", "0.5", "1e308", "1e-400", "65536", "2147483647"],
    *["2147483648", "4294967297", "1e18", "-1e19", "nan", "1,5", "1.5-103", "1D2", "1.0001.000"],
    *[".", "-", "+", "e", "%", "#", "!", "T", "F", "symmetric", "hermitian", "array", "pattern"],
    *["", "\n", "\r", "\0", "\x1a", "\xa0", "\x1c", "\ufeff", "\u2028", "9" * 400, "1 1 1 1 1"],
]
INTEGERS = [0, 1, 2, 3, -1, -2, 255, 2**16, 2**31 - 1, -(2**31), 2**32 + 1, 2**62, 2**63 - 1]


def _all(prefix):
    return [write(A) for name, write in ALL.items() if name.startswith(prefix) for A in (G, H)]


SEEDS = {
    "market": [
        *_all(("coordinate", "array")),
        samples.market(H, symmetry="symmetric").replace(
            "a remark", 'parerg-notes: {"electrons": 2}'
        ),
        samples.market(G - G.T, symmetry="skew-symmetric", kept=lambda i, j: i > j),
        samples.market_array(G + G.conj().T, symmetry="hermitian"),
    ],
    "pexsi-text": [*_all("pexsi text"), samples.pexsi_text(np.tril(H), header="{n} {nnz}")],
    "pexsi-binary": _all("pexsi binary"),
    "elsi": _all("elsi"),
    "petsc": _all("petsc"),
    "npz": _all("npz"),
    "hdf5": [Path(__file__).with_name("matrix-v1.h5").read_bytes()],
    "dftb-square": [*_all("dftb square"), samples.dftb_square(G, more=[G])],
    "dftb-sparse": [samples.dftb_sparse(H, sizes=(2, 1, 1), images=[(1, 1, (1, 0, 0), [[1.0]])])],
    "hr": [samples.hr(BLOCKS, degeneracies=[2, 1, 2]), samples.hr_sparse(BLOCKS)],
    "matlab": [samples.mat(H=sparse.csc_matrix(G), S=np.eye(3)), samples.mat(A=H)],
    "wsvec": [samples.wsvec(BLOCKS, lambda R, m, n: [(0, 0, 0), (2, 0, 0)][: 1 + m])],
    "tb": [samples.tb(BLOCKS, degeneracies=[2, 1, 2])],
    "abacus": _all("abacus"),
    "npy": [*_all("npy"), samples.npy(np.array([H, H], "f4"))],
    "tables": [
        *(samples.dense_text(A, separator=mark) for A in (G, H) for mark in " ,"),
        *(samples.triplets(A, base=base) for A in (G, H) for base in (0, 1)),
    ],
    "cp2k": [write(A) for write in (samples.cp2k_text, samples.cp2k_binary) for A in (G, H)],
    "deeph": [samples.deeph(CELLS, (1, 1, 1, 1), packed) for packed in (0, 1)],
    "deeptb": [samples.deeptb(CELLS, (1, 1, 1, 1), one_way=one_way) for one_way in (0, 1)],
    "siesta-nc": [samples.siesta_nc([CELLS] * count, CELLS, (3, 1)) for count in (1, 2, 8)],
    "aims-indices": AIMS[:1],
    "aims-values": AIMS[1:],
    "siesta": [
        samples.records([1], [1] * 5, *[[1] * 6] * 6),
        samples.records([2], [1], [1] * 7, [1] * 8),
        samples.records([1] * 4, [0], [1]),
    ],
}


def mutated_words(content, rng):
    parts = content.splitlines(keepends=True) if rng.random() < 0.3 else re.split(r"(\s+)", content)
    parts = parts or [""]
    k = min(rng.randrange(len(parts)), rng.randrange(len(parts)))  # Headers have more to break.
    word, other = rng.choice(WORDS), rng.choice(parts)
    parts[k] = rng.choice([word, word, other, "", parts[k] * 2, parts[k] + word])
    return "".join(parts)


def mutated_bytes(content, rng):
    k = rng.randrange(len(content) + 1)
    if (choice := rng.random()) < 0.55:
        width, k = rng.choice([4, 8]), k - k % 4
        new = (rng.choice(INTEGERS) % 256**width).to_bytes(width, rng.choice(["little", "big"]))
    elif choice < 0.9:
        new = rng.randbytes(1)
    else:
        return content[:k] + rng.choice([b"", content[k + 4 :], rng.randbytes(4) + content[k:]])
    return content[:k] + new + content[k + len(new) :]


def _or_other(number, rng):
    return rng.choice([number, number, str(rng.choice(INTEGERS)).encode()])


def mutated_member(content, rng):
    """Change an array inside an archive, whose checksums would stop most other changes."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        chosen = rng.choice(old.namelist())
        for name in old.namelist():
            data = old.read(name)
            if name == chosen and rng.random() < 0.5:
                data = data[:128] + mutated_bytes(data[128:], rng)
            elif name == chosen:
                header = re.sub(rb"\d+", lambda found: _or_other(found[0], rng), data[10:127])
                data = data[:10] + header.ljust(117)[:117] + data[127:]
            new.writestr(zipfile.ZipInfo(name), data)
    return result.getvalue()


def mutated_dataset(content, rng):
    """Change an array of an HDF5 file. Damage to the file's structure can crash that library."""
    stream = io.BytesIO(content)
    with h5py.File(stream, "r+") as file:
        names = []
        file.visit(names.append)
        name = rng.choice([x for x in names if isinstance(file[x], h5py.Dataset)] or ["entries"])
        array = np.array(file.pop(name, np.ones(1)))
        if (choice := rng.random()) < 0.6 and array.size:
            array.flat[rng.randrange(array.size)] = rng.choice(INTEGERS)
        elif choice < 0.8:
            array = rng.choice([array.ravel(), array.T, array[:-1], array > 0, array[None]])
        else:
            name = mutated_words(name, rng).replace("\0", "").strip("./") or "x"
        with suppress(OSError, ValueError, TypeError):  # The name may be taken, or be no path.
            file[name] = array
    return stream.getvalue()


def mutant(parser, rng):
    content = rng.choice(SEEDS[parser])
    if parser in ("deeph", "deeptb", "siesta-nc"):
        for _ in range(rng.choice([1, 1, 2, 3])):
            content = mutated_dataset(content, rng)
        return content[: rng.randrange(len(content))] if rng.random() < 0.1 else content
    inside = parser == "npz" and rng.random() < 0.7
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        if isinstance(content, str) and rng.random() < 0.9:
            content = mutated_words(content, rng)
        else:
            content = content.encode() if isinstance(content, str) else content
            content = (mutated_member if inside else mutated_bytes)(content, rng)
    content = content.encode() if isinstance(content, str) else content
    if rng.random() < 0.1:
        content = gzip.compress(content, mtime=0)
        content = mutated_bytes(content, rng) if rng.random() < 0.3 else content
    return content


def outcome(path, comm, piece, tiling):
    """The sizes and entries of the file's matrices, or None if it is refused."""
    with (
        mock.patch.object(text, "PIECE", piece),
        mock.patch.object(limits, "available", lambda comm: Memory(1e8, 1e8)),
        mock.patch.object(siesta, "find_spec", lambda name: None),  # sisl's parser is not ours.
        warnings.catch_warnings(action="error"),
    ):
        try:
            found = read_matrices(path, comm, tiling)
        except InputError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable()
            assert len(str(error)) < 500 + 2 * len(str(path))
            return None
    result = []
    for rows in (matrix.rows for matrix in found):
        rows.local.check_format(full_check=True)
        assert np.isfinite(rows.local.data).all()
        result.append((rows.n, *(comm.allreduce(part.tolist()) for part in rows.entries())))
    return result


def check(parser, seed, folder, comm):
    """Read a mutant in pieces on all ranks, and at once on one. Tell whether it was accepted."""
    rng = random.Random(f"{parser} {seed}")
    content = mutant(parser, rng)
    files = {  # The first is the one that is named.
        "wsvec": {"a_hr.dat": SEEDS["hr"][0].encode(), "a_wsvec.dat": content},
        "aims-indices": {"rs_hamiltonian.out": AIMS[1].encode(), "rs_indices.out": content},
        "aims-values": {"rs_hamiltonian.out": content, "rs_indices.out": AIMS[0].encode()},
    }.get(parser, {"a_hr.dat": content})
    path = folder / next(iter(files))
    comm.barrier()
    if comm.rank == 0:
        for name, data in files.items():
            (folder / name).write_bytes(data)
    comm.barrier()
    is_cell = parser.startswith(
        ("hr", "wsvec", "dftb-sparse", "tb", "abacus", "deep", "siesta-nc", "aims")
    )
    tiling = Tiling((3, 1, 2), (True, True, False), 0.5) if is_cell else None
    divided = outcome(path, comm, rng.randrange(20, 200), tiling)
    if comm.size > 1 or isinstance(SEEDS[parser][0], str):
        alone = outcome(path, MPI.COMM_SELF, 2**20, tiling)
        assert (divided is None) == (alone is None)
        for (*places, values), (*same, near) in zip(divided or (), alone or (), strict=True):
            assert places == same
            assert np.allclose(values, near, rtol=1e-12, atol=1e-12)
    return divided is not None


def main(parser, seconds, first=0):
    comm, accepted, faults = MPI.COMM_WORLD, 0, set()
    end = time.process_time() + float(seconds)
    faulthandler.register(signal.SIGPROF, chain=True)  # which ends a parser that loops
    with tempfile.TemporaryDirectory() as name:
        folder = Path(comm.bcast(name))
        for count, seed in enumerate(itertools.count(int(first))):
            if comm.bcast(time.process_time() > end):
                if comm.rank == 0:
                    print(f"{parser}: {count} files in {time.process_time():.0f} s of CPU,", end="")
                    print(f" {accepted} accepted, {len(faults)} kinds of fault")
                return len(faults)
            signal.setitimer(signal.ITIMER_PROF, 120)
            started = time.process_time()
            try:
                accepted += check(parser, seed, folder, comm)
                assert time.process_time() - started < 5, "slow"
            except Exception as error:
                place = tuple(traceback.extract_tb(error.__traceback__)[-1])[:2]
                if place not in faults:
                    print(f"{parser}, seed {seed}: {traceback.format_exc()}", flush=True)
                faults.add(place)


if __name__ == "__main__":
    faulthandler.enable()
    sys.exit(main(*sys.argv[1:]))
