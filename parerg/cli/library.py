"""`parerg library`: build the libraries through which programs in C and Fortran call parerg."""

import argparse
import os
import shlex
from pathlib import Path

from parerg.cli.failure import on_first_rank
from parerg.errors import InputError

HELP = "build the libraries for C and Fortran, and for programs that call ELSI or PEXSI"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    add("prefix", metavar="PREFIX", help="the folder in which lib/ and include/ are filled")
    add("--mpicc", metavar="PROGRAM", help="the host's MPI compiler for C (default: mpicc)")
    add("--mpifort", metavar="PROGRAM", help="and that for Fortran (default: mpifort, mpif90)")


def run(args: argparse.Namespace) -> int:
    """Compile and install, and say how to link."""
    from parerg.library.builder.install import install

    if not args.prefix or "\n" in args.prefix:
        raise InputError(f"{args.prefix!r} cannot be the name of the prefix")
    prefix = Path(os.path.abspath(os.path.expanduser(args.prefix)))

    def build() -> None:
        built = install(prefix, args.mpicc, args.mpifort)
        languages = "C and Fortran" if built.fortran else "C alone, since there is no mpifort"
        flags = shlex.join([f"-I{prefix / 'include'}", f"-L{prefix / 'lib'}"])
        print(f"Built with {built.mpi}, for {languages}. Compile and link with")
        print(f"  {flags} and one of -lparerg, -lparerg_elsi, -lparerg_pexsi")
        print(f"or give CMake {shlex.quote(f'-DCMAKE_PREFIX_PATH={prefix}')}")

    on_first_rank(build)
    return 0
