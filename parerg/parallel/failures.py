"""An exception on one rank ends the work of all, so that none is left waiting.

The ranks vote as they leave a guarded block, whether or not they failed. If all come to the vote,
all raise. If the others do not come, they are waiting in some collective call for the rank that
failed, and nothing but MPI's Abort can end that.
"""

from __future__ import annotations

import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import numpy as np

from parerg.errors import InputError, ParergError
from parerg.parallel.runtime import MPI

PATIENCE = 10.0  # seconds that a rank with an exception waits for the others to come to the vote
# Before it aborts the job, a rank tells so many of the next ranks, and listens for so many seconds.
NEIGHBOURS, LISTENING = 32, 1.0
_NOTICE, _NEVER_SENT = 1, 2  # tags


@dataclass
class _Ballot:
    """The votes of one communicator. They go on a duplicate, where no other call can meet them.

    `shared` is the exception of which all ranks know, while it rises through `depth` blocks.
    """

    comm: MPI.Comm
    depth: int = 0
    shared: BaseException | None = None


_BALLOT = MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, ballot: ballot.comm.Free())


@contextmanager
def ending_together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block that all ranks leave in the same way. Collective.

    An exception on any rank is raised on all: each rank raises its own, or else a copy of the
    lowest failing rank's. If the others cannot be reached, the job is aborted with a traceback.
    The block may make collective calls, and such blocks may be nested.
    """
    if comm.size == 1:
        yield
        return
    if comm.Get_attr(_BALLOT) is None:
        comm.Set_attr(_BALLOT, _Ballot(comm.Dup()))
    ballot = cast(_Ballot, comm.Get_attr(_BALLOT))
    ballot.shared = None
    if not ballot.depth:  # A rank that arrives late must not be taken for one that hangs.
        _vote(ballot, None)
    ballot.depth += 1
    try:
        yield
    except BaseException as error:
        if error is not ballot.shared:
            _vote(ballot, error)
        raise
    else:
        _vote(ballot, None)
    finally:
        ballot.depth -= 1
        ballot.shared = ballot.shared if ballot.depth else None


@contextmanager
def callback_errors(comm: MPI.Comm, name: str) -> Iterator[None]:
    """Run the user's function `name`. If it raises on any rank, all raise an `InputError`.

    Collective. A `ParergError` of the block, such as a check of what was returned, is kept.
    """
    with ending_together(comm):
        try:
            yield
        except ParergError:
            raise
        except Exception as error:
            text = " ".join(str(error).splitlines())
            where = f" on rank {comm.rank}" if comm.size > 1 else ""
            raise InputError(f"{name} raised {type(error).__name__}{where}: {text}") from error


def _vote(ballot: _Ballot, own: BaseException | None) -> None:
    """Learn whether any rank has failed. A rank without its `own` exception raises that one's."""
    comm = ballot.comm
    first = np.array([comm.size if own is None else comm.rank])
    request = comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if own is None:
        request.Wait()
    elif not completes(request, PATIENCE):
        trace = "".join(traceback.format_exception(own))
        give_way(comm)
        print(f"{trace}parerg: rank {comm.rank} of {comm.size} ends the job", file=sys.stderr)
        sys.stderr.flush()
        comm.Abort(own.status if isinstance(own, ParergError) else 1)
    if (root := int(first[0])) == comm.size:
        return
    copy = comm.bcast(None if own is None else _portable(own), root=root)
    ballot.shared = copy if own is None else own
    if own is None:
        if not isinstance(copy, ParergError):
            copy.add_note(f"This was raised on rank {root}.")
        raise copy


def give_way(comm: MPI.Comm) -> None:
    """Wait before aborting the job, so that of the ranks that fail together only the lowest speaks.

    All ranks of a team often run out of memory at once. Each tells the next ones, and a rank that
    is told waits for the lower one to end the job. This is not collective.
    """
    for rank in range(comm.size)[comm.rank + 1 :][:NEIGHBOURS]:
        comm.Isend(b"", rank, _NOTICE).Free()
    if completes(comm.Irecv(bytearray(), MPI.ANY_SOURCE, _NOTICE), LISTENING):
        # Unlike a sleep, this keeps our own notices moving.
        completes(comm.Irecv(bytearray(), MPI.ANY_SOURCE, _NEVER_SENT), PATIENCE)


def completes(request: MPI.Request, seconds: float) -> bool:
    """Wait for `request` for at most so many seconds, and return whether it is complete."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _portable(error: BaseException) -> BaseException:
    """Return `error` if it can be sent to another rank, and otherwise one with its words."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
