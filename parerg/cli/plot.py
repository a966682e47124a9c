"""`parerg plot`: a picture of a result, of bands or of a density of states. It needs no MPI."""

from __future__ import annotations

import argparse
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from parerg.cli import geometry
from parerg.cli.failure import on_first_rank
from parerg.errors import InputError, ParergError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parerg.io.stored import StoredFile

HELP = "draw a result with its maps, bands, a density of states, or the last two side by side"

SUFFIXES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("path", metavar="PATH", help="the --output of a command, or a finished checkpoint")
    add(
        "dos",
        nargs="?",
        metavar="DOS",
        help="the --output of dos, to be drawn beside PATH's bands or with PATH's Fermi level",
    )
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
    with ExitStack() as stack:
        paths = [Path(name) for name in (args.path, args.dos) if name is not None]
        files = [stack.enter_context(_open(path)) for path in paths]
        picture = _beside(paths[0]) if args.output is None else Path(args.output)
        check_picture(picture)
        check_path(picture, [*(file.path for file in files), *filter(None, [args.geometry])])
        for file in files:
            verify(file)
        figure = _draw(files, args)
    save_picture(figure, picture)
    print(picture)


def _draw(files: list[StoredFile], args: argparse.Namespace) -> Figure:
    from parerg.cli.figures import bands, dos, result
    from parerg.io.bands import KIND, Bands
    from parerg.io.dos import SpectralDensity, holds_dos

    curves = [SpectralDensity.from_stored(file) for file in files if holds_dos(file.meta)]
    others = [file for file in files if not holds_dos(file.meta)]
    for file in others:
        if not (KIND in file.meta or "summary" in file.meta):
            raise InputError(f"{file.path} is not a result file, nor one of bands or of parerg dos")
    if len(files) == 2 and len(curves) != 1:
        raise InputError("of two files, one must be the --output of parerg dos, and one not")
    if not curves and KIND not in others[0].meta:
        return result.draw(others[0], geometry.sites(args, others[0].meta["summary"]["n"]))
    if args.geometry is not None:
        what = "a density of states, which is" if curves else "bands, which are"
        raise InputError(f"{args.dos or args.path} holds {what} not drawn on the atoms")
    if not others:
        return dos.draw(curves[0])
    if KIND not in others[0].meta:
        _check_units(curves[0].units, others[0].meta["units"])
        return dos.draw(curves[0], others[0].meta["summary"]["mu"])
    found = Bands.from_stored(others[0])
    if not curves:
        return bands.draw(found)
    _check_units(curves[0].units, found.units)
    return bands.draw(found, beside=lambda axes: dos.draw_beside(axes, curves[0], found.mu))


def _check_units(first: str | None, second: str | None) -> None:
    if first and second and first != second:
        raise InputError(f"the two files differ in their units: {first!r} and {second!r}")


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
