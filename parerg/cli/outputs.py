"""The files that a run writes: checked before the solve, written after it."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parerg.driver.options import PAPER_METHODS
from parerg.errors import InputError, ParergError
from parerg.io.atomic import check_writable, replacing
from parerg.io.matrices import output_format, write_matrix
from parerg.io.paths import PathLike, writing_errors
from parerg.io.result import write_result
from parerg.parallel.comm import gathered, on_root

if TYPE_CHECKING:
    from parerg.driver.job import Job
    from parerg.driver.ldos import LocalDensityOfStates
    from parerg.io.sites import Sites
    from parerg.parallel.runtime import MPI
    from parerg.result import Result


class Outcome(NamedTuple):
    """All that a run can write."""

    result: Result
    ldos: LocalDensityOfStates | None
    sites: Sites | None


def check(args: argparse.Namespace, inputs: Iterable[PathLike], comm: MPI.Comm) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    taken = [*inputs, *filter(None, [getattr(args, "geometry", None)])]
    for name, path in asked(args).items():
        if not path:
            raise InputError(f"the file name after --{name.replace('_', '-')} is empty")
        if name.endswith("density"):
            output_format(path, periodic=getattr(args, "kmesh", None) is not None)
        if args.checkpoint and _lies_in(path, args.checkpoint, comm):
            raise InputError(f"cannot write {path}: {args.checkpoint} is for the checkpoint alone")
        check_writable(path, taken, comm)
        taken.append(path)


def check_contents(args: argparse.Namespace, job: Job) -> None:
    """Refuse an output that this job will not compute."""
    if args.energy_density and not job.options.energy_density:
        raise InputError("this run was started without --energy-density, so it cannot write one")
    if args.dos and job.options.method in PAPER_METHODS:
        raise InputError(f"method {job.options.method} gives no density of states for --dos")


def write(args: argparse.Namespace, outcome: Outcome) -> ParergError | None:
    """Write the files of a solve as `write_each` does, and return the first failure."""
    return write_each(args, lambda name, path: _WRITERS[name](path, outcome))


def write_each(args: argparse.Namespace, writer: Callable[[str, str], None]) -> ParergError | None:
    """Write each file that is asked for, by `writer(name, path)`. Collective.

    A failure does not keep the other files from being written. The first one is returned.
    """
    failures = []
    for name, path in asked(args).items():
        try:
            writer(name, path)
        except ParergError as error:
            failures.append(error)
    return next(iter(failures), None)


def asked(args: argparse.Namespace) -> dict[str, str]:
    """Return the path of each output that `args` asks for, by the option's name."""
    paths = {name: getattr(args, name, None) for name in (*_WRITERS, "plot")}
    return {name: path for name, path in paths.items() if path is not None}


def _lies_in(path: str, folder: str, comm: MPI.Comm) -> bool:
    def look() -> bool:
        real = os.path.realpath(path)
        return os.path.realpath(folder) in (real, os.path.dirname(real))

    return on_root(comm, look)


def _output(path: str, outcome: Outcome) -> None:
    write_result(path, *outcome)


def _density(path: str, outcome: Outcome) -> None:
    write_matrix(path, outcome.result.density)


def _energy_density(path: str, outcome: Outcome) -> None:
    rows = outcome.result.energy_density
    assert rows is not None
    write_matrix(path, rows, units=outcome.result.units)


def _populations(path: str, outcome: Outcome) -> None:
    result = outcome.result
    columns, header = [result.populations], "electrons"
    if len(result.channels) > 1:
        columns += [channel.populations for channel in result.channels]
        header += "".join(f" channel_{index + 1}" for index in range(len(result.channels)))
    _write_by_orbital(path, header, np.column_stack(columns), result)


def _dos(path: str, outcome: Outcome) -> None:
    result = outcome.result
    if result.dos is None:
        raise InputError(f"cannot write {path}: this run gave no density of states")
    edges, unit = result.dos.edges, result.units or "energy"
    table = np.column_stack([edges[:-1], edges[1:], result.dos.values])
    _write_table(path, f"from to electrons_per_{unit}", table, result.comm)


def _ldos(path: str, outcome: Outcome) -> None:
    if outcome.ldos is None:
        raise InputError(f"cannot write {path}: this run gave no local density of states")
    if path.lower().endswith((".h5", ".hdf5")):
        _output(path, outcome)
    else:
        header = " ".join(f"E={energy!r}" for energy in outcome.ldos.energies.tolist())
        _write_by_orbital(path, header, outcome.ldos.values, outcome.result)


def _write_by_orbital(path: str, header: str, own: np.ndarray, result: Result) -> None:
    """Write each rank's `own` rows, after their numbers from 1."""
    orbitals = result.channels[0].density.start + 1 + np.arange(len(own))
    table = gathered(result.comm, np.column_stack([orbitals, own]))
    _write_table(path, f"orbital {header}", table, result.comm)


def _write_table(path: str, header: str, table: np.ndarray, comm: MPI.Comm) -> None:
    """Write rank 0's `table` as text."""

    def save() -> None:
        with writing_errors(path), open(temporary, "w", encoding="utf-8") as file:
            file.write(f"# {header}\n")
            np.savetxt(file, table, fmt="%.17g")

    with replacing(path, comm) as temporary:
        on_root(comm, save)


_WRITERS: dict[str, Callable[[str, Outcome], None]] = {
    "output": _output,
    "density": _density,
    "energy_density": _energy_density,
    "populations": _populations,
    "dos": _dos,
    "ldos": _ldos,
}
