"""The `parerg` command.

A subcommand is a module beside this one with `HELP`, `add_arguments(parser)` and
`run(args) -> int`. Importing it must load neither NumPy nor MPI. Beside its own options, `args`
holds the command line as `words`, the `time.monotonic()` at which the command `started`,
`stop_requested()` and `check_ctrl_c()`.
"""

import argparse
import io
import os
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from importlib import import_module
from types import ModuleType

from parerg.cli import signals
from parerg.cli.arguments import Parser
from parerg.cli.failure import Failures
from parerg.cli.terminal import warnings_shown
from parerg.parallel import launch

COMMANDS = (
    "solve",
    "bands",
    "dos",
    "resume",
    "info",
    "plot",
    "convert",
    "paper",
    "library",
    "doctor",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    started = time.monotonic()
    failures, ctrl_c = Failures(), signals.CtrlC()
    owns_process = "parerg.parallel.runtime" not in sys.modules
    if owns_process:
        ctrl_c.catch()
    try:
        # Given no standard output at all, argparse would print its help on standard error.
        with redirect_stdout(io.StringIO()) if failures.launched.rank else nullcontext():
            args, petsc = _parse(sys.argv[1:] if argv is None else argv)
        args.started, args.check_ctrl_c = started, ctrl_c.check
        if owns_process:
            _prepare_process(args, petsc)
        if args.command != "doctor":  # which reports these faults itself
            failures.join()
        with ctrl_c.raising(), warnings_shown(failures.launched.rank == 0):
            status = _module(args.command).run(args)
        sys.stdout.flush()
    except (Exception, KeyboardInterrupt) as error:
        status = failures.status(error)
    ctrl_c.release()
    failures.close()
    _drop_unwritable()
    return status


def _drop_unwritable() -> None:
    """Point a standard stream that cannot be written at the null device.

    Python would otherwise try it again at exit, and replace our status by 120.
    """
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _module(command: str) -> ModuleType:
    return import_module(f"parerg.cli.{command}")


def _parse(words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    if not words or words[0] not in COMMANDS:
        overview = _overview()
        overview.parse_args(words[:1])
        overview.error(f"give a command: {', '.join(COMMANDS)}")
    module = _module(words[0])
    parser = Parser(prog=f"parerg {words[0]}", description=module.HELP)
    parser.set_defaults(command=words[0], words=list(words), stop_requested=lambda: False)
    module.add_arguments(parser)
    return parser.parse_with_petsc(words[1:])


def _overview() -> Parser:
    from parerg import __version__

    parser = Parser(
        prog="parerg",
        description="The density matrix, band energy and Fermi level of a sparse Hamiltonian.",
        epilog="Try: mpirun -n 2 parerg solve --model chain:4096. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"parerg {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        commands.add_parser(name, help=_module(name).HELP)
    return parser


def _prepare_process(args: argparse.Namespace, petsc: list[str]) -> None:
    """Set the signals, and the variables that MPI, PETSc and BLAS read as they load."""
    if args.command == "resume" or getattr(args, "checkpoint", None):
        args.stop_requested = signals.install()
    launch.petsc_arguments[:] = petsc
    launch.choose_thread_level()
    if not launch.threads_chosen():
        os.environ.update(dict.fromkeys(launch.THREAD_VARIABLES, "1"))
    # A lone process of Open MPI would otherwise start a daemon that it never uses.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    if not (launch.launcher().name or {"PMIX_RANK", "PMI_RANK"} & set(os.environ)):
        # In the shell of `srun --pty`, it would look for the step's other tasks, and abort.
        os.environ.pop("SLURM_STEP_ID", None)
    if getattr(args, "json", False):
        # Keep standard output for Python. What C libraries print there, such as -log_view's
        # table, goes to standard error.
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)
