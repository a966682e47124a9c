"""Work, messages, bytes and memory per rank. They are counts, so ranks may outnumber the cores.

    python -m benchmarks.ranks

Messages are counted by Open MPI's monitoring, below the collective operations.
"""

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
            name, ranks, mpi=tuple(word for pair in settings.items() for word in ("--mca", *pair))
        )
        messages, sent = np.max([traffic(file) for file in Path(folder).iterdir()], axis=0)
    work = np.array(
        [sum(flops for _, flops in rank["phases"].values()) for rank in found["by_rank"]]
    )
    memory = max(rank["peak"] - rank["idle"] for rank in found["by_rank"])
    dims = " ".join(str(level["dim"]) for level in found["levels"])
    print(
        f"{name:16}{ranks:6}{work.max() / 1e9:8.1f}{work.max() / work.mean():10.2f}{messages:10}"
        f"{sent / 1e6:9.1f}{memory / 1e6:11.0f}  {dims}",
        flush=True,
    )


if __name__ == "__main__":
    print(f"{'case':16} ranks   Gflop  max/mean  messages  MB sent  MB memory  levels")
    for case in ("chain:{grown}", "chain:65536", "square:64x64"):
        for count in RANKS:
            counts(case.format(grown=16384 * count), count)
