import pytest

from parerg.errors import InputError
from parerg.io.matrices import assembly, read_matrices, read_matrix, text
from tests.io.matrices.samples import whole


@pytest.fixture(autouse=True)
def small_pieces(request, monkeypatch):
    """Cut even a small text into many pieces, so that every rank parses some."""
    if "systems" not in request.fixturenames and "slow" not in request.keywords:
        monkeypatch.setattr(text, "PIECE", 197)
        monkeypatch.setattr(assembly, "BATCH", 8)


@pytest.fixture
def put(comm, folder):
    """Write a file that all ranks see."""

    def write(content, name="matrix"):
        comm.barrier()
        if comm.rank == 0:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        comm.barrier()
        return folder / name

    return write


@pytest.fixture
def read(comm, put):
    """The dense matrix in a file with this content."""
    return lambda content, tiling=None: whole(read_matrix(put(content), comm, tiling).rows)


@pytest.fixture
def refusal(comm, put):
    """The message that refuses this content: one line that names the file, alike on all ranks."""

    def refuse(content, name="matrix"):
        path = put(content, name)
        with pytest.raises(InputError) as caught:
            read_matrices(path, comm)
        (message,) = set(comm.allgather(str(caught.value)))
        assert message.startswith(str(path))
        assert "\n" not in message
        return message.removeprefix(f"{path}: ")

    return refuse
