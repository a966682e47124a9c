"""A model of many ranks. It plans their shares of `poles` in one process, and runs none of them.

    python -m benchmarks.many_ranks [CASE ...]

The speed-up is that of the plan's own cost model, which knows no network. The memory is that of the
factor and the fronts, on the rank with the most work at the top of the tree. Rank 0's planning is
timed for one share, and multiplied by the ranks.
"""

import sys
from time import process_time as clock

import numpy as np

from benchmarks import cases
from parerg.linalg.selinv.mapping import deal
from parerg.linalg.selinv.ordering import fastest_outline
from parerg.linalg.selinv.share import Layout, Share
from parerg.linalg.selinv.tree import Tree

RANKS = 1, 16, 100, 1000


def model(name: str) -> None:
    """Print a line for each number of ranks."""
    graph, began = cases.problem(name)[0], clock()
    tree = Tree.of(graph, fastest_outline(graph, 1))
    ordering, alone = clock() - began, deal(tree, 1).seconds
    print(f"{name}: ordering {ordering:.0f} s, largest front {tree.size.max()} rows")
    print(" ranks  s a level  speed-up  MB a rank  s to plan")
    for ranks in RANKS:
        began = clock()
        mapping, area = deal(tree, ranks), np.zeros(ranks)
        for fronts, owners in zip(mapping.stages, mapping.owners, strict=True):
            np.add.at(area, owners, np.square(tree.size[fronts, None], dtype=float))
        dealt = clock()
        share = Share.of(tree, mapping, int(area.argmax()))
        planning = dealt - began + ranks * (clock() - dealt)
        needs = sum(Layout(share, 1).needs.values())
        times = f"{mapping.seconds:11.2f}{alone / mapping.seconds:10.1f}"
        print(f"{ranks:6}{times}{needs / 1e6:11.0f}{planning:11.1f}", flush=True)


if __name__ == "__main__":
    for case in sys.argv[1:] or ("square:1000x1000", "cubic:64x64x64"):
        model(case)
