"""Lets the ranks of one node read each other's rows in place."""

import ctypes
import mmap
import os
from contextlib import ExitStack, suppress

import numpy as np
from scipy import sparse

from parerg.linalg.rows import Rows
from parerg.parallel.comm import offsets
from parerg.parallel.runtime import MPI

CLOSE_ON_EXEC = 1  # Linux's MFD_CLOEXEC


def in_common(matrix: Rows) -> Rows:
    """The whole matrix on `COMM_SELF`, stored once for all ranks. Collective.

    Each rank writes its own rows, and no rank gets a copy. Ranks that have no memory in common
    get `matrix` back.
    """
    comm, local, n = matrix.comm, matrix.local, matrix.n
    if comm.size == 1:
        return matrix
    ends = offsets(comm.allgather(local.nnz))
    total, entries = int(ends[-1]), slice(*ends[comm.rank : comm.rank + 2])
    memory = _memory(comm, (local.dtype.itemsize + 4) * total + 4 * (n + 1))
    if memory is None or max(total, n) >= 2**31:
        return matrix
    values = np.frombuffer(memory, local.dtype, total)
    columns = np.frombuffer(memory, np.int32, total, values.nbytes)
    indptr = np.frombuffer(memory, np.int32, n + 1, values.nbytes + columns.nbytes)
    values[entries], columns[entries] = local.data, local.indices
    indptr[matrix.start + 1 :][: local.shape[0]] = entries.start + local.indptr[1:]
    comm.barrier()
    whole = sparse.csr_matrix((values, columns, indptr), shape=(n, n))
    return Rows(whole, np.array([0, n]), MPI.COMM_SELF)


def _nameless_file() -> int:
    """From the C library, since conda's Python is built without `os.memfd_create`."""
    descriptor = ctypes.CDLL(None).memfd_create(b"parerg", CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError("memfd_create has failed")
    return descriptor


def _memory(comm: MPI.Comm, size: int) -> mmap.mmap | None:
    """Zeroed bytes that all ranks map, if they are on one Linux node.

    An MPI window would have to be freed by all ranks together, and to fit into /dev/shm.
    """
    if len(set(comm.allgather(MPI.Get_processor_name()))) > 1:
        return None
    offer = memory = None
    with ExitStack() as stack:
        if comm.rank == 0:
            with suppress(OSError, AttributeError):
                descriptor = _nameless_file()
                stack.callback(os.close, descriptor)
                os.ftruncate(descriptor, size)
                offer = f"/proc/{os.getpid()}/fd/{descriptor}", os.fstat(descriptor)
        if offer := comm.bcast(offer):
            path, status = offer
            with suppress(OSError):  # In a container of its own, a rank sees other processes.
                if os.path.samestat(os.stat(path), status):
                    with open(path, "r+b") as file:
                        memory = mmap.mmap(file.fileno(), size)
        return memory if comm.allreduce(memory is not None, op=MPI.LAND) else None
