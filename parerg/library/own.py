"""libparerg: parerg's own interface. `native/parerg.h` describes each call."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from parerg.errors import InputError, ParergError
from parerg.library.handle import communicator, one_line
from parerg.library.pointer import Pointer
from parerg.library.routing import Pattern
from parerg.library.session import NUMBERS, Answer, Piece, Session
from parerg.parallel.comm import collective_errors

NUMBER_OPTIONS = ("electrons", "mu", "kT", "spin_degeneracy", "tol", "teams", "overlap_cutoff")
TEXT_OPTIONS = ("smearing", "method")


class Solver:
    """The state behind a `parerg_handle`."""

    def __init__(self, comm: int) -> None:
        self._session = Session(communicator(comm))
        self._options: dict[str, Any] = {}
        self._pieces: dict[int, Piece] = {}
        self._refusal: ParergError | None = None
        self._answer: Answer | None = None
        self._channels: list[int] = []
        self._tell("")

    def set(self, name: str, value: float) -> None:
        """Set an option that is a number."""
        with self._for_next_solve():
            _check_name(name, NUMBER_OPTIONS, "the numbers that can be set")
        if name in ("electrons", "mu"):
            self._options.pop("mu" if name == "electrons" else "electrons", None)
        self._options[name] = int(value) if name == "teams" and value.is_integer() else value

    def set_text(self, name: str, value: str) -> None:
        """Set an option that is a word."""
        with self._for_next_solve():
            _check_name(name, TEXT_OPTIONS, "the texts that can be set")
        self._options[name] = value

    def put(
        self,
        channel: int,
        weight: float,
        n: int,
        count: int,
        rows: Pointer,
        starts: Pointer,
        columns: Pointer,
        H: Pointer,
        S: Pointer,
    ) -> None:
        """Copy this rank's rows of a channel."""
        with self._for_next_solve():
            if channel in self._pieces:
                raise InputError(f"a rank puts channel {channel} twice: give all its rows at once")
            own_rows = rows.copy(count)
            ends = starts.copy(count + 1) if count else np.zeros(1, starts.dtype)
            if ends[0] not in (0, 1):
                raise InputError(f"the first of the starts must be 0 or 1, not {ends[0]}")
            entries = int(ends[-1]) - int(ends[0])
            pattern = Pattern(n, own_rows, ends, columns.copy(entries))
            overlap = S.copy(entries) if S.address else None
            self._pieces[channel] = Piece(channel, weight, pattern, H.copy(entries), overlap)

    def solve(self) -> None:
        """Solve for the pieces that were put, and forget them. Collective."""
        pieces, self._pieces, self._answer = list(self._pieces.values()), {}, None
        refusal, self._refusal = self._refusal, None
        with collective_errors(self._session.comm):
            if refusal:
                raise refusal
            if not {"electrons", "mu"} & self._options.keys():
                raise InputError('set "electrons" or "mu" before the solve')
        self._channels = [piece.channel for piece in pieces]
        matrices = self._session.load(pieces)
        del pieces
        self._answer = self._session.solve(matrices, **self._options)
        self._tell("; ".join(self._answer.warnings))

    def get(self, name: str, value: Pointer) -> None:
        """Give a number of the last solve."""
        _check_name(name, NUMBERS, "the numbers of a result")
        if (number := self._solved().numbers[name]) is None:
            raise InputError(f"this method gives no {name}")
        value.write(number)

    def get_matrices(self, channel: int, rho: Pointer, W: Pointer) -> None:
        """Give rho and W at the entries of this rank's piece of a channel."""
        answer = self._solved()
        if channel not in self._channels:
            raise InputError(f"this rank has put no rows of channel {channel}")
        k = self._channels.index(channel)
        for target, values in ((rho, answer.rho[k]), (W, answer.W[k])):
            if target.address:
                target.write(values)

    def message(self, text: Pointer) -> None:
        """Give the address of the last message."""
        text.write(ctypes.addressof(self._message))

    def finalize(self) -> None:
        """Free all that was kept. Collective."""
        self._session.close()

    def failed(self, error: ParergError) -> int:
        """Keep the message of `error`, and return its status."""
        self._tell(one_line(error))
        return error.status

    @contextmanager
    def _for_next_solve(self) -> Iterator[None]:
        """Make an error on this rank fail the next solve too, so that all ranks hear of it."""
        try:
            yield
        except ParergError as error:
            self._refusal = self._refusal or error
            raise

    def _solved(self) -> Answer:
        if self._answer is None:
            raise InputError("there is no result: the last solve has failed, or there was none")
        return self._answer

    def _tell(self, message: str) -> None:
        self._message = ctypes.create_string_buffer(message.encode(errors="replace"))


def _check_name(name: str, known: tuple[str, ...], what: str) -> None:
    if name not in known:
        raise InputError(f"{name!r} is none of {what}: {', '.join(known)}")
