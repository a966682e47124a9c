"""Writes the sample checkpoints and the sample result of the current format versions.

    .venv/bin/python -m tests.samples.make

Every later parerg must read the samples of a released version. So when a released layout changes,
raise its version in io/stored.py and run this. It keeps the other versions' samples.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from parerg.errors import Stopped
from parerg.execute import execute
from parerg.io import result
from parerg.io.checkpoint import layout
from parerg.io.stored import VERSIONS
from parerg.job import prepare
from parerg.linalg.runtime import MPI
from parerg.methods.contract import Monitor
from parerg.models import lattice
from parerg.supervise import run_supervised

HERE = Path(__file__).parent
SITES = {"folded": 400, "erg": 60, "dense": 12}


class InsideLevel1(Monitor):
    """Asks for a stop at the first chance to save after level 0."""

    levels, stop = 0, False

    def tick(self, task, fraction, state=None):
        self.stop = self.levels > 0 and state is not None

    def level(self, level, state):
        self.levels += 1
        self.stop = self.levels > 1


def chain(method):
    model = f"chain:{SITES[method]}"
    H = lattice(model, MPI.COMM_WORLD)
    return prepare(H, filling=0.5, method=method, tol=1e-4, provenance={"source": model})


def checkpoint(method):
    folder = HERE / f"checkpoint-{layout.VERSION}-{method}"
    shutil.rmtree(folder, ignore_errors=True)
    monitor = InsideLevel1()
    with suppress(Stopped):
        run_supervised(
            chain(method),
            execute,
            checkpoint=folder,
            monitor=monitor,
            stop_requested=lambda: monitor.stop,
        )
    (folder / layout.LOCK).unlink()
    print(folder.name, *layout.names(folder))
    assert (layout.FINISHED in layout.names(folder)) == (method == "dense")


if __name__ == "__main__":
    for method in SITES:
        checkpoint(method)
    result.write_result(HERE / f"result-{VERSIONS[result.KIND]}.h5", execute(chain("dense")))
