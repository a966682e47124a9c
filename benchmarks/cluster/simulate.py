"""Simulate any MPI program with a core for each rank, and print the figures as JSON.

    python -m benchmarks.cluster.simulate [--latency S] [--bandwidth B] RANKS COMMAND ...

The program marks the timed part with MPI_Pcontrol(1) before it and MPI_Pcontrol(0) after it.
"""

import argparse
import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.cluster.events import Kind, marks, record
from benchmarks.cluster.replay import FREE, Network, replay


class Figures(NamedTuple):
    """What a simulation finds between the last two marks.

    `busiest_rank` and `all_ranks` are seconds of work, without waiting. Each `most_` is the largest
    value among the ranks. The memory is the growth of a rank's peak since the first mark.
    """

    ranks: int
    seconds: float
    seconds_on_a_free_network: float
    busiest_rank: float
    all_ranks: float
    most_messages: int
    most_collectives: int
    most_MB_sent: float
    most_MB_added: float


def figures(traces: Sequence[np.ndarray], network: Network) -> Figures:
    """Return the figures of a record, on this network."""
    timed = [events[marks(events)[-2] + 1 :] for events in traces]
    work = [float(events["work"].sum()) for events in timed]
    sends = [events[np.isin(events["kind"], [Kind.SEND, Kind.ISEND])] for events in timed]
    peaks = [events["bytes"][marks(events)] for events in traces]
    return Figures(
        ranks=len(traces),
        seconds=replay(traces, network),
        seconds_on_a_free_network=replay(traces, FREE),
        busiest_rank=max(work),
        all_ranks=sum(work),
        most_messages=max(map(len, sends)),
        most_collectives=max(int((events["kind"] == Kind.COLLECTED).sum()) for events in timed),
        most_MB_sent=max(int(events["bytes"].sum()) for events in sends) / 1e6,
        most_MB_added=max(int(peak[-1] - peak[0]) for peak in peaks) / 1e6,
    )


def add_network_options(parser: argparse.ArgumentParser) -> None:
    """Add `--latency` and `--bandwidth`."""
    default = Network()
    parser.add_argument(
        "--latency", type=float, default=default.latency, help="seconds for a message"
    )
    parser.add_argument(
        "--bandwidth", type=float, default=default.bandwidth, help="bytes a second for each rank"
    )


def main() -> None:
    """Simulate the command of the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_network_options(parser)
    parser.add_argument("ranks", type=int)
    parser.add_argument("command", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    traces, printed = record(args.ranks, args.command)
    found = figures(traces, Network(args.latency, args.bandwidth))
    print(printed + json.dumps({name: round(value, 3) for name, value in found._asdict().items()}))


if __name__ == "__main__":
    main()
