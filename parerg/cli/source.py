"""The options that say which Hamiltonian to use. They are the arguments of `parerg.load`."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING

from parerg.cli.arguments import parsed_by
from parerg.driver import spellings

if TYPE_CHECKING:
    from mpi4py import MPI

    from parerg.driver.system import System
    from parerg.linalg.rows import Rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `load` reads."""
    add = parser.add_argument_group("the Hamiltonian").add_argument
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="H, in a format recognised from its content, or a folder of DeepH, DeePTB, ABACUS "
        "or FHI-aims; several share one Fermi level",
    )
    add("--overlap", action="append", metavar="FILE", help="S: once for all H, or once for each")
    add(
        "--overlap-cutoff",
        type=float,
        metavar="X",
        help="leave out the directions in which S, scaled to a unit diagonal, is below X",
    )
    add(
        "--kmesh",
        metavar="AxBxC",
        help="Gamma-centred k-points of a periodic file or model; counts and energies are for one "
        "cell, or one --supercell",
    )
    add(
        "--kshift",
        metavar="X,Y,Z",
        help="shift the mesh by so many of its steps along each direction, as in 0.5,0.5,0",
    )
    add_building_arguments(parser)


def add_building_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options of `load` but for the files."""
    add = parser.add_argument_group("models and supercells").add_argument
    add("--model", metavar="SPEC", help="chain:N, square:LxW, cubic:LxWxH or graphene:LxW")
    add("--periodic", action="store_true", help="close the model's ends")
    add("--supercell", metavar="AxBxC", help="repeat the cell of a periodic file")
    add(
        "--open",
        type=parsed_by(spellings.axes),
        default=(),
        metavar="AXES",
        help="leave these of the directions a, b, c open: bc makes a wire, c a slab",
    )
    add("--hopping-cutoff", type=float, metavar="X", help="leave out a cell's hoppings below X")
    add("--disorder", type=float, metavar="W", help="on-site noise in [-W/2, W/2]")
    add("--seed", type=int, default=0, metavar="S", help="of the disorder (default 0)")
    add("--block", type=int, metavar="K", help="take only the K-th spin or k-point of a file")


def input_paths(args: argparse.Namespace) -> list[str]:
    """Return the files that the command line names. `System.files` has those beside them too."""
    return [*args.files, *(args.overlap or ())]


def load(args: argparse.Namespace, comm: MPI.Comm, beside: bool = True) -> System:
    """Read or build this rank's rows. Without --overlap, S may lie `beside` H. Collective."""
    from parerg.driver.loading import Source, read

    given = {field.name: getattr(args, field.name, None) for field in fields(Source)}
    return read(Source(**{name: x for name, x in given.items() if x is not None}), comm, beside)


def operator(path: str, args: argparse.Namespace, system: System) -> Rows:
    """Read an observable or a pattern for `system`. Collective."""
    from parerg.driver.loading import read_operator

    return read_operator(path, system, on_mesh=getattr(args, "kmesh", None) is not None)
