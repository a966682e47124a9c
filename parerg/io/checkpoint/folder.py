"""One run's use of a checkpoint folder. All calls are collective, except `close`."""

from __future__ import annotations

import logging
import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from parerg.errors import InputError, ParergError
from parerg.io.checkpoint import layout
from parerg.io.checkpoint.identity import Identity
from parerg.io.checkpoint.lock import Lock
from parerg.io.hdf5 import Draft, open_state, write_draft
from parerg.io.stored import DamagedFile, StoredFile
from parerg.methods.contract import Level, State
from parerg.parallel.comm import on_root
from parerg.parallel.runtime import COMPLEX_PETSC, MPI

_log = logging.getLogger("parerg")

# From this many bytes on a rank, the run goes on while the disk takes the file.
_BACKGROUND_BYTES = 2**22
_SCALARS = "complex" if COMPLEX_PETSC else "real"


class _Pending(NamedTuple):
    draft: Draft
    synced: Future[None]


@contextmanager
def open_problem(path: str | Path, comm: MPI.Comm) -> Iterator[StoredFile]:
    """Open the file with the problem that a checkpoint was made for."""
    folder = Path(path)
    present = on_root(comm, lambda: layout.names(folder))
    if not present:
        raise InputError(f"{folder} holds no checkpoint")
    advice = "the original command can still continue from this folder"
    if layout.PROBLEM not in present:
        raise InputError(f"{folder / layout.PROBLEM} is missing; {advice}")
    with ExitStack() as stack:
        try:
            file = stack.enter_context(open_state(folder / layout.PROBLEM, comm, layout.KIND))
        except DamagedFile as error:
            raise DamagedFile(f"{error}; {advice}") from None
        yield layout.content(file)


class Checkpoint:
    """The folder at `path`, which must be new or belong to `problem`.

    Nothing in it changes before `begin`. The files that it hands out stay open until `close`.
    """

    def __init__(self, path: str | Path, problem: State, comm: MPI.Comm) -> None:
        self.path = Path(path)
        self.comm = comm
        self._identity = Identity.of(problem, comm)
        self._present = on_root(comm, self._survey)
        self._damaged: list[str] = []
        self._ids: list[str] = []  # of the finished levels
        self._lock: Lock | None = None
        self._was_empty = False
        self._pending: deque[_Pending] = deque()
        self._syncer = ThreadPoolExecutor(1)
        self._files = ExitStack()

    def finished(self) -> StoredFile | None:
        """Return the file of the result, or None if the run did not get that far."""
        file = self._load(layout.FINISHED)
        return file and layout.content(file)

    def begin(self, problem: State) -> tuple[list[tuple[Level, StoredFile]], StoredFile | None]:
        """Lock the folder, and return the finished levels and the progress inside the next."""
        self._present = self._on_root(self._take)
        self._was_empty = not self._present
        has_problem = self._load(layout.PROBLEM) is not None
        levels, partial = layout.progress(self._load)
        for file in filter(None, [*levels, partial]):
            if file.meta["scalars"] != _SCALARS:
                raise InputError(
                    f"{file.path} was computed with {file.meta['scalars']} PETSc, and this one is "
                    f"{_SCALARS}: use that build, or another checkpoint folder"
                )
        self._on_root(lambda: self._tidy(partial))
        self._ids = [file.meta["id"] for file in levels]
        if not has_problem:
            self._save(layout.PROBLEM, problem)
        saved = [(Level.from_json(file.meta["level"]), layout.content(file)) for file in levels]
        return saved, partial and layout.content(partial)

    def save_level(self, level: Level, state: State) -> None:
        """Save a level in place of the partial state and of all levels from its index on."""
        if level.index > len(self._ids):
            raise ValueError(f"level {level.index} comes after {len(self._ids)} levels")
        del self._ids[level.index :]
        self._ids.append(self._save(layout.level_name(level.index), state, level=level.to_json()))

    def save_partial(self, task: str, fraction: float, state: State) -> None:
        """Save the progress inside the next level."""
        self._save(layout.PARTIALS[0], state, task=task, fraction=fraction)

    def save_result(self, state: State) -> None:
        """Save the result, which marks the run as finished."""
        self._save(layout.FINISHED, state)
        self.settle(wait=True)

    def forget(self) -> None:
        """Remove all levels and partial states."""
        self.settle(wait=True)
        self._ids.clear()
        self._on_root(self._check_lock)
        self._on_root(lambda: self._remove_after(layout.PROBLEM))

    def withdraw(self) -> None:
        """Free the folder for a corrected problem, if this run began it and made no progress."""

        def remove() -> None:
            if layout.names(self.path) == [layout.PROBLEM]:
                self._check_lock()
                self._remove([layout.PROBLEM])

        if self._was_empty:
            with suppress(ParergError):  # The run's own error is the one to tell.
                self._on_root(remove)

    def settle(self, wait: bool) -> None:
        """Give their names to the files that have reached the disk, or `wait` for them all."""
        while self._pending:
            draft, synced = self._pending[0]
            if not wait and not self.comm.allreduce(synced.done(), op=MPI.LAND):
                return
            synced.result()
            try:
                self._publish(draft)
            except ParergError:
                self._drop_pending()
                raise
            self._pending.popleft()

    def close(self) -> None:
        """Drop what is not settled, close the files and release the folder."""
        self._drop_pending()
        self._syncer.shutdown()
        self._files.close()
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def _survey(self) -> list[str]:
        """Return the names of the folder's files. One of another problem refuses the folder."""
        present = layout.names(self.path)
        for name in present:
            try:
                with StoredFile(self.path / name, layout.KIND) as file:
                    self._identity.check(file)
            except DamagedFile:
                pass
            except InputError:
                if (self.path / name).exists():  # else a running job has just removed it
                    raise
        return present

    def _take(self) -> list[str]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path)
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}") from None
        return self._survey()

    def _check_lock(self) -> None:
        if self._lock is not None:
            self._lock.check()

    def _load(self, name: str) -> StoredFile | None:
        if name not in self._present:
            return None
        try:
            return self._files.enter_context(open_state(self.path / name, self.comm, layout.KIND))
        except DamagedFile as error:
            self._damaged.append(name)
            if self.comm.rank == 0:
                _log.warning("%s; going on without it", error)
            return None

    def _tidy(self, partial: StoredFile | None) -> None:
        for name in layout.drafts(self.path):
            (self.path / name).unlink(missing_ok=True)
        for name in self._damaged:
            os.replace(self.path / name, self.path / f"{name}.damaged")
        if partial is None or partial.path.name != layout.PARTIALS[0]:
            (self.path / layout.PARTIALS[0]).unlink(missing_ok=True)

    def _save(self, name: str, state: State, **details: Any) -> str:
        """Write a file that builds on the levels so far, and return its id."""
        token, now = on_root(self.comm, lambda: (secrets.token_hex(8), time.time()))
        header = {
            "kind": self._identity.kind,
            "fingerprint": self._identity.fingerprint,
            "options": self._identity.options,
            "id": token,
            "parent": self._ids[-1] if self._ids else None,
            "written": now,
            "ranks": self.comm.size,
            "scalars": _SCALARS,
            "state": state.meta,
            **details,
        }
        wrapped = State(header, state.arrays)
        draft = write_draft(self.path / name, wrapped, self.comm, layout.KIND, layout.VERSION)
        self._pending.append(_Pending(draft, self._syncer.submit(draft.sync)))
        size = self.comm.allreduce(sum(a.nbytes for a in state.arrays.values()), op=MPI.MAX)
        self.settle(wait=size < _BACKGROUND_BYTES and len(self._pending) == 1)
        return token

    def _publish(self, draft: Draft) -> None:
        name = draft.path.name

        def make_way() -> None:
            self._check_lock()
            if name == layout.PARTIALS[0]:
                with suppress(FileNotFoundError):
                    os.replace(draft.path, self.path / layout.PARTIALS[1])

        self._on_root(make_way)
        draft.publish()
        if layout.is_level(name):
            self._on_root(lambda: self._remove_after(name))
        elif name == layout.FINISHED:
            self._on_root(lambda: self._remove(layout.PARTIALS))

    def _remove_after(self, name: str) -> None:
        present = layout.names(self.path)
        self._remove(present[present.index(name) + 1 if name in present else 0 :])

    def _remove(self, names: list[str] | tuple[str, ...]) -> None:
        for name in reversed(names):
            (self.path / name).unlink(missing_ok=True)

    def _drop_pending(self) -> None:
        while self._pending:
            draft, synced = self._pending.pop()
            synced.result()
            draft.discard()

    def _on_root(self, work: Callable[[], Any]) -> Any:
        def guarded() -> Any:
            try:
                return work()
            except OSError as error:
                raise ParergError(f"cannot write to {self.path}: {error.strerror}") from None

        return on_root(self.comm, guarded)
