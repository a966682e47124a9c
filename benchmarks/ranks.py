"""Work, messages, bytes and memory per rank. They are counts, so ranks may outnumber the cores.

    python -m benchmarks.ranks [CASE ...]

Messages are counted by Open MPI's monitoring, below the collective operations.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure_one import measure

RANKS = 1, 2, 4, 8, 16


def traffic(file: Path) -> tuple[int, int]:
    """The messages and bytes that one rank sent."""
    sent = [
        line.split("\t") for line in file.read_text().splitlines() if line[:2] in ("E\t", "I\t")
    ]
    return sum(int(fields[4].split()[0]) for fields in sent), sum(
        int(fields[3].split()[0]) for fields in sent
    )


def counts(name: str, ranks: int) -> None:
    """The largest of each count among the ranks."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "mpi_yield_when_idle": "1",
            "pml_monitoring_enable": "2",
            "pml_monitoring_enable_output": "3",
            "pml_monitoring_filename": f"{folder}/sent",
        }
        found = measure(
            name,
            ranks,
            "poles",
            mpi=tuple(word for pair in settings.items() for word in ("--mca", *pair)),
        )
        messages, sent = np.max([traffic(file) for file in Path(folder).iterdir()], axis=0)
    logs = [rank["phases"] for rank in found["by_rank"]]
    work = np.array([sum(log[phase][1] for phase in ("Count", "Window", "Poles")) for log in logs])
    memory = [rank["peak"] - rank["before"] for rank in found["by_rank"]]
    print(
        f"{name:16}{ranks:6}{work.max() / 1e9:8.1f}{work.max() / work.mean():10.2f}{messages:10}"
        f"{sent / 1e6:9.1f}{memory[0] / 1e6:12.0f}{max(memory[1:], default=0) / 1e6:12.0f}",
        flush=True,
    )


if __name__ == "__main__":
    print(f"{'case':16} ranks   Gflop  max/mean  messages  MB sent  MB, rank 0  MB, others")
    for case in sys.argv[1:] or ("square:400x400", "cubic:32x32x32"):
        for count in RANKS:
            counts(case, count)
