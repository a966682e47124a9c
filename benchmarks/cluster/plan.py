"""What parerg's own model predicts for many ranks with 4 GB each. It simulates and solves nothing.

python -m benchmarks.cluster.plan [CASE ...]
"""

import sys
import time
from unittest import mock

import parerg
from benchmarks import cases
from parerg.parallel.memory import Memory

RANKS, BYTES_PER_RANK = (100, 1000), 4e9


def plan(name: str) -> None:
    """Print a line for each number of ranks, and one for a single team of the most."""
    H, S = cases.problem(name)
    options = cases.options(name) | {"method": "poles"}
    alone = parerg.predict(H, S, **options).seconds
    for ranks, teams in [*((count, None) for count in RANKS), (RANKS[-1], 1)]:
        room, began = Memory(ranks * BYTES_PER_RANK, BYTES_PER_RANK), time.process_time()
        with mock.patch("parerg.methods.contract.on_nodes_like_this", return_value=room):
            found = parerg.predict(H, S, ranks=ranks, teams=teams, **options)
        cells = [f"`{name}`", ranks, found.teams, f"{found.seconds:.1f}"]
        cells += [f"{alone / found.seconds:.0f}", f"{found.bytes_per_rank / 1e6:.0f}"]
        cells += [found.useful_ranks, f"{time.process_time() - began:.0f}"]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    print("| case | ranks | teams | seconds | speed-up | MB a rank | useful ranks | s to plan |")
    for case in sys.argv[1:] or ("square:2000x2000", "cubic:100x100x100"):
        plan(case)
