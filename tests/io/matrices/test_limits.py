"""Files that claim too much are refused in a process whose memory and processor time are capped."""

import bz2
import gzip
import io
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy

from parerg.errors import InputError
from parerg.io.matrices import files, text
from parerg.models import limits
from parerg.parallel.memory import Memory
from tests.conftest import LAUNCH_ENV, ROOT

CAPPED = """
import resource, sys
from parerg.errors import InputError
from parerg.io.matrices import read_matrix
from parerg.parallel.runtime import MPI

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        read_matrix(path, MPI.COMM_SELF)
        print("accepted")
    except InputError as error:
        print(error)
"""
BANNER = b"%%MatrixMarket matrix coordinate real general\n"
HOLDS, LIMITS = "more than a file of", "outside the limits"


def integers(dtype, *values):
    return np.array(values, dtype).tobytes() + bytes(200)


def npz_claiming(entries):
    stream = io.BytesIO()
    np.savez(stream, format="csr", shape=[9, 9])
    with zipfile.ZipFile(stream, "a") as archive, archive.open("data.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (entries,)}
        npy.write_array_header_1_0(member, header)
    return stream.getvalue()


def hdf5_claiming(entries):
    stream = io.BytesIO((ROOT / "tests/io/matrices/matrix-v1.h5").read_bytes())
    with h5py.File(stream, "r+") as file:
        for name, dtype in (("columns", "i4"), ("values", "f8")):
            del file[name]
            file.create_dataset(name, (entries,), dtype, chunks=(1000,)).attrs["crc32"] = 0
    return stream.getvalue()


def test_claims_under_a_cap(tmp_path):
    cases = [
        (BANNER + b"9 9 90000000000\n1 1 1\n", HOLDS),
        (gzip.compress(BANNER + b"9 9 4294967297\n1 1 1\n"), HOLDS),
        (bz2.compress(BANNER + b"9 9 40000000\n1 1 1\n"), "ends after 1 of the 40,000,000"),
        (BANNER + b"9 9 100000000001\n1 1 1\n", LIMITS),
        (BANNER + b"4294967297 4294967297 1\n1 1 1\n", LIMITS),
        (BANNER + b"2000000000 2000000000 1\n1 1 1\n", "use more nodes"),
        (BANNER.replace(b"coordinate", b"array") + b"200000 200000\n1\n", HOLDS),
        (b"9 9 3000000000 0\n1 2 3\n", HOLDS),
        (b"4294967297 4294967297 1 0\n1 2 3\n", LIMITS),
        (b"T 200000 1\n1\n1.0\n", HOLDS),
        (b"T 1 2000000000\n1\n1.0\n", LIMITS),
        (b"2000000000\n1 1 1\n", HOLDS),
        (b"title\n200000\n1\n1\n0 0 0 1 1 1. 0.\n", HOLDS),
        (b"title\n3000000000\n2\n0 0 0 1 1 1. 0.\n", HOLDS),
        (b"title\n1\n2000000000\n0 0 0 1 1 1. 0.\n", "use more nodes"),
        (integers("<i8", 170915, -910910, 0, 9, 2, 2**32 + 1), HOLDS),
        (integers("<i8", 170915, -910910, 0, 2**32 + 1, 2, 1), LIMITS),
        (integers("<i4", 170915, -910910, 0, 9, 2, -(2**31)), LIMITS),
        (integers("<i4", 9, 2**31 - 1, 10, 1), HOLDS),
        (integers(">i8", 1211216, 9, 9, 2**32 + 1), HOLDS),
        (integers(">i4", 1211216, 200000, 200000, -1), HOLDS),
        (npz_claiming(2**32 + 1), HOLDS),
        (hdf5_claiming(2**32 + 1), "more than the file holds"),
    ]
    refuse_under_a_cap(cases, tmp_path)


@pytest.mark.slow
def test_files_that_unpack_to_16_GB_under_a_cap(tmp_path):
    cases = []
    for start, filler, cause in (
        (BANNER + b"9 9 1\n", b" ", "longer than the limit"),
        (BANNER + b"9 9 1\n", b"% " + b"x" * 61 + b"\n", "blanks and comments"),
        (BANNER + b"9 9 1\n", b"1 1 1.0\n", "more entries than"),
        (BANNER, b"\n", "header is over the limit"),
        (integers("<i8", 170915, -910910, 0, 9, 2, 1), b"\0", "too long"),
    ):
        block = gzip.compress(filler * (2**22 // len(filler)))
        cases.append((gzip.compress(start) + block * 2**12, cause))
    refuse_under_a_cap(cases, tmp_path)


def refuse_under_a_cap(cases, tmp_path):
    paths = [tmp_path / str(k) for k in range(len(cases))]
    for path, (content, _) in zip(paths, cases, strict=True):
        path.write_bytes(content)
    command = [sys.executable, "-c", CAPPED, *map(str, paths)]
    child = subprocess.run(command, capture_output=True, text=True, env=LAUNCH_ENV, cwd=ROOT)
    assert child.returncode == 0, child.stdout + child.stderr
    for message, (_, cause) in zip(child.stdout.splitlines(), cases, strict=True):
        assert cause in message


@pytest.mark.collective
@pytest.mark.parametrize("start", [BANNER + b"1 1 0\n", b"\x89HDF\r\n\x1a\n"])
def test_the_limit_on_decompressed_size(start, refusal, monkeypatch):
    monkeypatch.setattr(files, "FREE_BYTES", 0)
    monkeypatch.setattr(text, "PIECE", 2**20)
    assert "decompress it first" in refusal(bz2.compress(start + b"\n" * 2**21))


@pytest.mark.collective
def test_a_rank_holds_no_more_entries_than_32_bits_count(comm, monkeypatch):
    monkeypatch.setattr(limits, "available", lambda comm: Memory(1e15, 1e15))
    limits.check_size(10**6, comm.size * (2**31 - 1), comm)
    with pytest.raises(InputError, match="use more ranks"):
        limits.check_size(10**6, comm.size * 2**31, comm)
