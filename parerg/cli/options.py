"""The options that the solving commands share: what to write, what to show, when to stop."""

import argparse
import math
import re
from contextlib import suppress

from parerg.cli import geometry, ldos

_CLOCK = re.compile(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]?\d)")


def seconds(text: str) -> float:
    """Return a positive time in seconds, from a number or SLURM's MM:SS, HH:MM:SS, D-HH:MM:SS."""
    value = math.nan
    if clock := _CLOCK.fullmatch(text):
        # After days, SLURM reads two fields as hours and minutes. The pattern refuses that form.
        days, hours, minutes, rest = (int(field or 0) for field in clock.groups())
        value = ((days * 24 + hours) * 60 + minutes) * 60 + rest
    else:
        with suppress(ValueError):
            value = float(text)
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive time in seconds or HH:MM:SS")
    return value


def add_run_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that `running.run_job` reads.

    Returns the group for checkpoints, to which the command adds its own way of naming the folder.
    """
    add = parser.add_argument_group("files to write").add_argument
    add("--output", metavar="FILE.h5", help="all results, for `parerg plot` and for your programs")
    add(
        "--density",
        metavar="FILE",
        help="rho on the pattern of H, S and the diagonal, spin included (.mtx, .h5, ...)",
    )
    add("--energy-density", metavar="FILE", help="the energy-weighted density matrix, for forces")
    add("--populations", metavar="FILE", help="site or Mulliken populations, as text")
    add("--dos", metavar="FILE", help="the density of states, as text")
    maps = parser.add_argument_group("maps")
    ldos.add_arguments(maps)
    geometry.add_arguments(maps)
    return add_supervision_arguments(parser)


def add_supervision_arguments(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """Add the options that `running.watched` reads, and --json.

    Returns the group for checkpoints, as `add_run_arguments` does.
    """
    add = parser.add_argument_group("what to show").add_argument
    add("--json", action="store_true", help="one JSON object on standard output")
    add("--quiet", action="store_true", help="no progress and no table of levels")
    add(
        "--progress",
        choices=("auto", "bar", "lines"),
        default="auto",
        help="default: a bar on a terminal, lines in a log",
    )

    parser.add_argument_group("ranks").add_argument(
        "--teams",
        type=int,
        metavar="T",
        help="divide the ranks into T groups that work on different energies and k-points "
        "(default: chosen from the memory and the predicted time)",
    )

    saving = parser.add_argument_group("checkpoints")
    add = saving.add_argument
    add(
        "--max-time",
        type=seconds,
        metavar="T",
        help="save and stop, with status 75, before T (seconds or HH:MM:SS) has passed",
    )
    add(
        "--checkpoint-interval",
        type=seconds,
        metavar="T",
        help="the time between saves inside a long level (default 300 s)",
    )
    return saving
