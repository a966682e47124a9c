"""Plays a record with a core for each rank, on a network of latency L and bandwidth B.

Each rank has one link for sending and one for receiving. A message of b bytes occupies each of the
two for b / B, begins to arrive L after it began to leave, and costs each of the two ranks L / 4.
A collective among p ranks ends ceil(log2 p) L + b / B after the last rank that it needs has joined.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.cluster.events import Event, Kind


class Network(NamedTuple):
    """The seconds that a message takes, and the bytes a second into and out of each rank."""

    latency: float = 2e-6
    bandwidth: float = 2e9


FREE = Network(0.0, math.inf)


def replay(traces: Sequence[np.ndarray], network: Network) -> float:
    """Return the seconds between the last two marks, each taken when the last rank reaches it."""
    traffic = _Traffic()
    ranks = [_Rank(rank, events, traffic, network) for rank, events in enumerate(traces)]
    traffic.ready.extend(rank.play() for rank in ranks)
    while traffic.ready:
        player = traffic.ready.popleft()
        awaited = next(player, None)
        if awaited is not None:
            traffic.waiting[awaited].append(player)
    if traffic.waiting:
        raise SystemExit("a rank waits for a message or a collective that was not recorded")
    start, end = np.max([rank.marks[-2:] for rank in ranks], axis=0)
    return float(end - start)


# A rank that is being played. It yields the line or the collective that it has to wait for.
Player = Iterator[Hashable]


class _Traffic:
    """What the ranks know of each other, and which of them can go on.

    `messages[line]` lists when each message begins to arrive and how long it takes, where a line
    is (sender, receiver, tag, communicator). `joined[collective][rank]` is when that rank joined,
    where a collective is named by its communicator and its number in that communicator.
    """

    def __init__(self) -> None:
        self.messages: dict[Hashable, list[tuple[float, float]]] = defaultdict(list)
        self.joined: dict[Hashable, dict[int, float]] = defaultdict(dict)
        self.waiting: dict[Hashable, list[Player]] = defaultdict(list)
        self.ready: deque[Player] = deque()

    def wake(self, awaited: Hashable) -> None:
        """Let the ranks go on that wait for this line or collective."""
        self.ready.extend(self.waiting.pop(awaited, ()))


class _Rank:
    """One rank, with its simulated `clock` and the times of its `marks`."""

    def __init__(self, rank: int, events: np.ndarray, traffic: _Traffic, network: Network) -> None:
        self.rank, self.events, self.traffic, self.network = rank, events, traffic, network
        self.clock = 0.0
        self.marks: list[float] = []
        self._sending_until = self._receiving_until = 0.0
        self._turns = _turns(events)
        self._collectives: Counter[int] = Counter()  # so far, in each communicator
        self._open: dict[int, tuple[Hashable, Event]] = {}  # the collectives, by their posts

    def play(self) -> Player:
        """Go through the events."""
        for event in map(Event._make, self.events.tolist()):
            self.clock += event.work
            match event.kind:
                case Kind.SEND | Kind.ISEND:
                    self._send(event)
                case Kind.RECV:
                    yield from self._receive(event)
                case Kind.COLLECTED:
                    yield from self._collect(*self._open.pop(event.post))
                case Kind.MARK:
                    self.marks.append(self.clock)
                case _:
                    self._join(event)

    def _send(self, event: Event) -> None:
        start, duration = max(self.clock, self._sending_until), event.bytes / self.network.bandwidth
        self._sending_until = start + duration
        if event.kind == Kind.SEND:
            self.clock = self._sending_until
        self.clock += self.network.latency / 4
        line = self.rank, event.peer, event.tag, event.comm
        self.traffic.messages[line].append((start + self.network.latency, duration))
        self.traffic.wake(line)

    def _receive(self, event: Event) -> Player:
        line, turn = (event.peer, self.rank, event.tag, event.comm), self._turns[event.post]
        while len(self.traffic.messages[line]) <= turn:
            yield line
        start, duration = self.traffic.messages[line][turn]
        self._receiving_until = max(start, self._receiving_until) + duration
        self.clock = max(self.clock, self._receiving_until) + self.network.latency / 4

    def _join(self, event: Event) -> None:
        collective = event.comm, self._collectives[event.comm]
        self._collectives[event.comm] += 1
        self._open[event.post] = collective, event
        joined = self.traffic.joined[collective]
        joined[self.rank] = self.clock
        if len(joined) == event.size or (event.kind == Kind.FROM_ROOT and self.rank == event.peer):
            self.traffic.wake(collective)

    def _collect(self, collective: Hashable, event: Event) -> Player:
        """Wait for the result of the collective that this rank joined at `event`."""
        if event.size == 1:
            return
        joined, root = self.traffic.joined[collective], event.peer
        if event.kind == Kind.FROM_ROOT:
            while root not in joined:
                yield collective
            start = max(joined[root], joined[self.rank])
        elif event.kind == Kind.TO_ROOT and self.rank != root:
            start = joined[self.rank]
        else:
            while len(joined) < event.size:
                yield collective
            start = max(joined.values())
        steps = math.ceil(math.log2(event.size))
        end = start + steps * self.network.latency + event.bytes / self.network.bandwidth
        self.clock = max(self.clock, end)


def _turns(events: np.ndarray) -> dict[int, int]:
    """Return which message of its line each receive gets, by the receive's post.

    MPI matches messages to receives in the order of their posting, not of their completion.
    """
    receives = np.sort(events[events["kind"] == Kind.RECV], order="post")
    turns, seen = {}, Counter[Hashable]()
    for event in map(Event._make, receives.tolist()):
        line = event.peer, event.tag, event.comm
        turns[event.post] = seen[line]
        seen[line] += 1
    return turns
