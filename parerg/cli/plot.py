"""`parerg plot`: a picture of a result. It needs neither MPI nor a screen."""

from __future__ import annotations

import argparse
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from parerg.cli.failure import on_first_rank
from parerg.errors import InputError, ParergError

if TYPE_CHECKING:
    from parerg.io.stored import StoredFile

HELP = "draw a result's density of states, convergence by level and populations"

_SUFFIXES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="PATH", help="a file from solve --output, or a finished checkpoint")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=f"the picture: {', '.join(_SUFFIXES)} (default: PATH with the suffix .png)",
    )


def run(args: argparse.Namespace) -> int:
    on_first_rank(lambda: _plot(args))
    return 0


def _plot(args: argparse.Namespace) -> None:
    if not find_spec("matplotlib"):
        raise ParergError("plots need Matplotlib: pip install matplotlib")
    from parerg.cli.figure import draw
    from parerg.io.paths import check_path, replacing_alone, writing_errors
    from parerg.io.stored import verify

    with _open(Path(args.path)) as result:
        picture = _beside(Path(args.path)) if args.output is None else Path(args.output)
        suffix = picture.suffix.lower()
        if suffix not in _SUFFIXES:
            raise InputError(f"cannot write {picture}: end its name in {', '.join(_SUFFIXES)}")
        check_path(picture, [result.path])
        verify(result)
        figure = draw(result)
    with replacing_alone(picture) as temporary, writing_errors(picture):
        figure.savefig(temporary, format=suffix[1:], dpi=130)
    print(picture)


def _beside(path: Path) -> Path:
    return Path(f"{path.resolve()}.png") if path.is_dir() else path.with_suffix(".png")


def _open(path: Path) -> StoredFile:
    from parerg.io.checkpoint import layout
    from parerg.io.stored import StoredFile

    if not path.is_dir():
        return StoredFile(path, "result")
    if layout.FINISHED not in layout.names(path):
        raise InputError(f"{path} holds no finished run; parerg info shows how far a run has come")
    return layout.content(StoredFile(path / layout.FINISHED, layout.KIND))
