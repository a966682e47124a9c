import os

import pytest

from parerg.errors import InputError
from parerg.io.atomic import check_writable, replacing

pytestmark = pytest.mark.collective


@pytest.fixture
def old(folder, comm):
    """A file with two links to it, and a pipe."""
    if comm.rank == 0:
        (folder / "old").write_text("old")
        (folder / "old").chmod(0o640)
        (folder / "soft").symlink_to("old")
        (folder / "hard").hardlink_to(folder / "old")
        os.mkfifo(folder / "pipe")
    comm.barrier()
    yield folder / "old"
    comm.barrier()
    assert sorted(os.listdir(folder)) == ["hard", "old", "pipe", "soft"]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("old", "would replace"),
        ("soft", "would replace"),
        ("hard", "would replace"),
        ("./other output", "would replace"),
        (".", "names a folder"),
        ("new/", "names a folder"),
        ("pipe", "not a regular file"),
        ("absent/new", "there is no folder"),
        ("old/new", "there is no folder"),
        ("x" * 300, "too long"),
    ],
)
def test_refusals(name, cause, old, folder, comm):
    with pytest.raises(InputError, match=cause):
        check_writable(f"{folder}/{name}", [old, folder / "other output"], comm)


def test_a_folder_that_takes_no_files(comm):
    with pytest.raises(InputError, match="cannot write /proc/result"):
        check_writable("/proc/result", [], comm)


def test_a_check_changes_nothing(old, folder, comm):
    for path in (old, folder / ("x" * 255), folder / ("\U0001f600" * 63)):
        check_writable(path, [], comm)
    assert old.read_text() == "old"


def test_the_new_file_appears_at_the_end_through_a_link_with_the_old_mode(old, folder, comm):
    with replacing(folder / "soft", comm) as temporary:
        if comm.rank == comm.size - 1:
            temporary.write_text("new")
        assert old.read_text() == "old"
    assert (old.read_text(), old.stat().st_mode & 0o777) == ("new", 0o640)
    assert (folder / "soft").is_symlink()


def test_a_failure_leaves_the_old_file(old, comm):
    with pytest.raises(KeyboardInterrupt), replacing(old, comm) as temporary:
        if comm.rank == 0:
            temporary.write_text("half")
        raise KeyboardInterrupt
    assert old.read_text() == "old"
