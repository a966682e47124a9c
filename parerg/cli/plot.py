"""`parerg plot`: a picture of a result or of bands. It needs neither MPI nor a screen."""

from __future__ import annotations

import argparse
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from parerg.cli import geometry
from parerg.cli.failure import on_first_rank
from parerg.errors import InputError, ParergError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parerg.io.stored import StoredFile

HELP = "draw a result's density of states, convergence and maps, or draw bands"

SUFFIXES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="PATH", help="the --output of solve or bands, or a finished checkpoint")
    add(
        "-o",
        "--output",
        metavar="FILE",
        help=f"the picture: {', '.join(SUFFIXES)} (default: PATH with the suffix .png)",
    )
    geometry.add_arguments(parser.add_argument_group("atoms, in place of those that PATH holds"))


def run(args: argparse.Namespace) -> int:
    on_first_rank(lambda: _plot(args))
    return 0


def check_picture(picture: str | Path) -> None:
    """Refuse a picture that cannot be drawn in the format of its suffix."""
    if not find_spec("matplotlib"):
        raise ParergError("plots need Matplotlib: pip install matplotlib")
    if Path(picture).suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot write {picture}: end its name in {', '.join(SUFFIXES)}")


def save_picture(figure: Figure, picture: str | Path) -> None:
    """Write it whole or not at all."""
    from parerg.io.paths import replacing_alone, writing_errors

    with replacing_alone(picture) as temporary, writing_errors(picture):
        figure.savefig(temporary, format=Path(picture).suffix.lower()[1:], dpi=130)


def _plot(args: argparse.Namespace) -> None:
    from parerg.io.paths import check_path
    from parerg.io.stored import verify

    geometry.check(args)
    with _open(Path(args.path)) as stored:
        picture = _beside(Path(args.path)) if args.output is None else Path(args.output)
        check_picture(picture)
        check_path(picture, [stored.path, *filter(None, [args.geometry])])
        verify(stored)
        figure = _draw(stored, args)
    save_picture(figure, picture)
    print(picture)


def _draw(stored: StoredFile, args: argparse.Namespace) -> Figure:
    from parerg.cli.figures import bands, result
    from parerg.io.bands import KIND, Bands

    if KIND in stored.meta:
        if args.geometry is not None:
            raise InputError(f"{args.path} holds bands, which are not drawn on the atoms")
        return bands.draw(Bands.from_stored(stored))
    if "summary" not in stored.meta:
        raise InputError(f"{args.path} is not a result file, nor one of bands")
    return result.draw(stored, geometry.sites(args, stored.meta["summary"]["n"]))


def _beside(path: Path) -> Path:
    return Path(f"{path.resolve()}.png") if path.is_dir() else path.with_suffix(".png")


def _open(path: Path) -> StoredFile:
    from parerg.io.checkpoint import layout
    from parerg.io.stored import StoredFile

    if not path.is_dir():
        return StoredFile(path)
    if layout.FINISHED not in layout.names(path):
        raise InputError(f"{path} holds no finished run; parerg info shows how far a run has come")
    return layout.content(StoredFile(path / layout.FINISHED, layout.KIND))
