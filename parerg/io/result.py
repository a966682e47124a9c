"""The result file, whose layout is in docs/results.md."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from parerg.io.hdf5 import write_state
from parerg.io.stored import VERSIONS

if TYPE_CHECKING:
    from parerg.driver.ldos import LocalDensityOfStates
    from parerg.io.sites import Sites
    from parerg.result import Result

KIND = "result"


def write_result(
    path: str | Path,
    result: Result,
    ldos: LocalDensityOfStates | None = None,
    sites: Sites | None = None,
) -> None:
    """Write a result to an HDF5 file, which appears whole or not at all. Collective.

    For example, `write_result("result.h5", parerg.solve(H, electrons=8))`.

    Args:
        path: the file to write. One that exists is replaced.
        result: what `parerg.solve` or `parerg.self_consistent` returned.
        ldos: what `parerg.ldos` returned for the same H, to be stored with it.
        sites: the positions of the atoms, for `parerg plot`.
    """
    state, comm = result.to_state(), result.comm
    if ldos is not None:
        state.meta["summary"]["ldos"] = ldos.summary()
        state.arrays.update(ldos.arrays())
    if sites is not None:
        state.arrays.update(sites.arrays(comm.rank, comm.size))
    write_state(path, state, comm, KIND, VERSIONS[KIND])
