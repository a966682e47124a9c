"""Outputs of all ranks that appear whole or not at all, and never in place of an input."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from parerg.io.paths import PathLike, check_path, replacing_alone
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import MPI


def check_writable(path: PathLike, inputs: Iterable[PathLike], comm: MPI.Comm) -> None:
    """Refuse, on all ranks, a `path` that cannot be written or is one of the `inputs`."""
    on_root(comm, lambda: check_path(path, inputs))


@contextmanager
def replacing(path: PathLike, comm: MPI.Comm) -> Iterator[Path]:
    """Give all ranks one empty temporary file, which becomes `path` if the body succeeds.

    Collective. The body closes the file, and raises on all ranks or on none.
    """
    with ExitStack() as stack:
        yield on_root(comm, lambda: stack.enter_context(replacing_alone(path)))
        comm.barrier()
        on_root(comm, stack.close)
