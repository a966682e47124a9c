import errno
import os
import time
import zlib

import h5py
import numpy as np
import pytest

from parerg.errors import InputError, ParergError
from parerg.io import hdf5, stored
from parerg.io.hdf5 import open_state, write_state
from parerg.io.stored import DamagedFile
from parerg.methods.contract import State
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI

pytestmark = pytest.mark.collective

RANDOM = np.random.default_rng(0)
WHOLE = {
    "real": RANDOM.normal(size=1001),
    "group/complex": RANDOM.normal(size=(17, 3)) + 1j * RANDOM.normal(size=(17, 3)),
    "group/deeper/index": np.arange(2, dtype=np.int32),
    "columns": np.asfortranarray(RANDOM.normal(size=(9, 4))),
    "flags": RANDOM.random(10) < 0.5,
    "nothing": np.empty((0, 2)),
    "no_columns": np.empty((5, 0)),
}
META = {"text": "é 'x' \"y\"\n", "number": 0.1 + 0.2, "list": [1, None], "long": "x" * 70000}


def divided(comm, arrays=WHOLE, meta=META):
    return State(meta, {k: np.array_split(a, comm.size)[comm.rank] for k, a in arrays.items()})


def assert_holds(path, comm, arrays=WHOLE):
    with open_state(path, comm, "test") as file:
        for name, array in arrays.items():
            assert file.length(name) == len(array)
            assert file.read(name).dtype == array.dtype
            np.testing.assert_array_equal(file.read(name), array)
        return file.meta


@pytest.mark.parametrize("name", ["a b.h5", "chain:8.h5", "x" * 250 + ".h5"], ids=len)
def test_round_trip(comm, folder, name, monkeypatch):
    monkeypatch.setattr(stored, "_BLOCK_BYTES", 1000)
    write_state(folder / name, divided(comm), comm, "test", 3)
    assert os.listdir(folder) == [name]
    assert assert_holds(folder / name, comm) == META
    assert assert_holds(folder / name, MPI.COMM_SELF) == META
    with open_state(folder / name, comm, "test") as file:
        assert file.version == 3
        np.testing.assert_array_equal(file.read("real", 5, 9), WHOLE["real"][5:9])
        assert file.read("columns", 9, 9).shape == (0, 4)


def test_plain_h5py_and_zlib_read_and_check_it(comm, folder):
    write_state(folder / "a.h5", divided(comm), comm, "test", 1)
    with h5py.File(folder / "a.h5") as file:
        for name, array in WHOLE.items():
            assert file[name].attrs["crc32"] == zlib.crc32(array.tobytes())
        assert_holds(folder / "a.h5", comm)


def test_the_bytes_do_not_depend_on_ranks_or_driver(comm, folder, monkeypatch):
    write_state(folder / "all.h5", divided(comm), comm, "test", 1)
    time.sleep(1)  # A time stamp in the file would now differ.
    alone = folder / f"alone{comm.rank}.h5"
    write_state(alone, State(META, WHOLE), MPI.COMM_SELF, "test", 1)
    monkeypatch.setattr(hdf5, "_parallel", lambda *_: False)
    write_state(folder / "turns.h5", divided(comm), comm, "test", 1)
    assert (folder / "all.h5").read_bytes() == alone.read_bytes()
    assert (folder / "turns.h5").read_bytes() == alone.read_bytes()


def test_an_empty_piece_takes_the_form_of_the_others(comm, folder):
    whole = WHOLE["group/complex"]
    piece = whole if comm.rank == comm.size - 1 else np.empty(0)
    write_state(folder / "a.h5", State({}, {"a": piece}), comm, "test", 1)
    assert_holds(folder / "a.h5", comm, {"a": whole})


@pytest.mark.parametrize("stride", [23, pytest.param(1, marks=pytest.mark.slow)])
def test_no_flipped_bit_changes_what_is_read(comm, folder, stride):
    arrays = {"a": np.arange(40.0), "g/b": np.arange(7)}
    path = folder / "a.h5"
    write_state(path, divided(comm, arrays, {"x": 1}), comm, "test", 1)
    good = path.read_bytes()
    mine, caught = folder / f"{comm.rank}.h5", 0
    for position in range(comm.rank * stride, len(good), comm.size * stride):
        bad = bytearray(good)
        bad[position] ^= 1 << position % 8
        mine.write_bytes(bad)
        try:
            assert assert_holds(mine, MPI.COMM_SELF, arrays) == {"x": 1}
        except DamagedFile as error:
            assert str(mine) in str(error)
            caught += 1
    assert comm.allreduce(caught) > 40 * 8 // stride


def test_damage_that_one_rank_finds_is_raised_on_all(comm, folder):
    path = folder / "a.h5"
    write_state(path, divided(comm), comm, "test", 1)
    last = WHOLE["real"][-1].tobytes()
    on_root(comm, lambda: path.write_bytes(path.read_bytes().replace(last, bytes(8))))
    with pytest.raises(DamagedFile, match="real fails its checksum"):
        assert_holds(path, comm)
    on_root(comm, lambda: os.truncate(path, path.stat().st_size - 1))
    with pytest.raises(DamagedFile, match="cut off"):
        assert_holds(path, comm)


def test_other_files_are_refused(comm, folder):
    write_state(folder / "a.h5", divided(comm), comm, "matrix", 1)
    on_root(comm, lambda: h5py.File(folder / "b.h5", "w").close())
    for name, cause in [("a", "a matrix file"), ("b", "did not write"), ("c", "No such file")]:
        with pytest.raises(InputError, match=cause):
            assert_holds(folder / f"{name}.h5", comm)


@pytest.mark.parametrize(("owner", "step"), [(hdf5, "_fill"), (os, "fsync")])
def test_a_failure_on_one_rank_keeps_the_earlier_file(comm, folder, monkeypatch, owner, step):
    def fail(*_):
        raise OSError(errno.ENOSPC, "")

    write_state(folder / "a.h5", divided(comm), comm, "test", 1)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(owner, step, fail)
    with pytest.raises(InputError, match=r"cannot write .*a\.h5: No space left"):
        write_state(folder / "a.h5", divided(comm, {"b": np.ones(9)}), comm, "test", 1)
    assert os.listdir(folder) == ["a.h5"]
    assert_holds(folder / "a.h5", comm)


def test_a_lost_write_is_noticed_where_space_cannot_be_reserved(comm, folder, monkeypatch):
    monkeypatch.setattr(hdf5, "_reserve", lambda _: False)
    write_state(folder / "a.h5", divided(comm), comm, "test", 1)
    if comm.rank == 0:
        monkeypatch.setattr(hdf5, "_fill", lambda *_: None)
    with pytest.raises(ParergError, match="does not read back"):
        write_state(folder / "a.h5", divided(comm), comm, "test", 1)
    assert_holds(folder / "a.h5", comm)


def test_a_missing_folder_and_a_folder_in_the_way_are_named(comm, folder):
    for path, cause in [(folder / "no" / "a.h5", "no folder"), (folder, "names a folder")]:
        with pytest.raises(ParergError, match=cause):
            write_state(path, divided(comm), comm, "test", 1)
