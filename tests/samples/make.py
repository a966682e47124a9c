"""Writes the sample checkpoints, result and bands of the current format versions.

    .venv/bin/python -m tests.samples.make
    mpirun -n 2 .venv/bin/python -m tests.samples.make      the sample that needs two teams

Every later parerg must read the samples of a released version. So when a released layout changes,
raise its version in io/stored.py and run this. It writes only the samples that are missing.
"""

import os
from contextlib import suppress
from pathlib import Path

from scipy import sparse

from parerg.cli.main import main
from parerg.driver.execute import execute
from parerg.driver.job import prepare
from parerg.driver.supervise import run_supervised
from parerg.errors import Stopped
from parerg.io import result
from parerg.io.checkpoint import layout
from parerg.io.stored import VERSIONS
from parerg.methods.contract import Monitor
from parerg.models import lattice
from parerg.parallel.runtime import MPI

HERE = Path(__file__).parent
SITES = {"poles": 200, "folded": 400, "erg": 60, "dense": 12}
OVERLAP = 0.01  # S = 1 + OVERLAP H


class InsideLevel1(Monitor):
    """Asks for a stop at the first chance to save after level 0."""

    levels, stop = 0, False

    def tick(self, task, fraction, state=None):
        self.stop = self.levels > 0 and state is not None

    def level(self, level, state):
        self.levels += 1
        self.stop = self.levels > 1


class InsideSecondRoot(Monitor):
    """Asks for a stop when the first of two channels has its S^(-1/2), and the other has begun."""

    stop = False

    def tick(self, task, fraction, state=None):
        self.stop = fraction > 0.5


class AfterLevel0(Monitor):
    """Asks for a stop at level 0, before the other levels of its wave have their files."""

    stop = False

    def level(self, level, state):
        self.stop = True


def chain(method, teams=None):
    model = f"chain:{SITES[method]}"
    H = lattice(model, MPI.COMM_WORLD)
    options = {"method": method, "tol": 1e-4, "teams": teams}
    return prepare(H, filling=0.5, provenance={"source": model}, **options)


def overlapping_chain():
    H = lattice("chain:140", MPI.COMM_WORLD).local
    S = sparse.identity(140) + OVERLAP * H
    return prepare([H, H], S, filling=0.5, spin_degeneracy=1, method="folded", tol=1e-4)


def checkpoint(name, job, monitor):
    folder = HERE / f"checkpoint-{layout.VERSION}-{name}"
    if job.comm.bcast(folder.exists()):
        return
    with suppress(Stopped):
        run_supervised(
            job,
            execute,
            checkpoint=folder,
            monitor=monitor,
            stop_requested=lambda: monitor.stop,
        )
    if job.comm.rank > 0:
        return
    (folder / layout.LOCK).unlink()
    print(folder.name, *layout.names(folder))
    assert (layout.FINISHED in layout.names(folder)) == (name == "dense")


if __name__ == "__main__" and MPI.COMM_WORLD.size > 1:
    checkpoint("teams", chain("poles", teams=2), AfterLevel0())
elif __name__ == "__main__":
    for method in SITES:
        checkpoint(method, chain(method), InsideLevel1())
    checkpoint("overlap", overlapping_chain(), InsideSecondRoot())
    if not (path := HERE / f"result-{VERSIONS['result']}.h5").exists():
        result.write_result(path, execute(chain("dense")))
    if not (path := HERE / f"bands-{VERSIONS['bands']}.h5").exists():
        os.chdir(HERE)  # so that the recorded command holds no folder
        line = "bands --model chain:1 --periodic --kmesh 8 --path 0,0,0 0.5,0,0 --points 3 --output"
        main([*line.split(), path.name])
    if not (path := HERE / f"dos-{VERSIONS['dos']}.h5").exists():
        os.chdir(HERE)
        line = "dos --model chain:2 --energies 1:3:3 --broadening 0.5 --project left=1 --output"
        main([*line.split(), path.name])
