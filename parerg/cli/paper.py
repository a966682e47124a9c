"""`parerg paper`: Table 1 of Kenoufi and Polonyi beside our results, and their figures."""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parerg.cli.report import as_json, table
from parerg.errors import AccuracyError, InputError, ParergError

if TYPE_CHECKING:
    from parerg.parallel.runtime import MPI

HELP = "run the paper's Table 1 beside its published columns, and draw its figures"

# The paper gives no cut. Much below this one, the error of its order-10 series passes for weight
# in G, and the first blocking keeps every column.
_CUT = 0.1
_METHODS = {"erg": "ERG", "mean-field": "mean-field", "feshbach": "Feshbach", "folded": "folded"}
_FIGURES = ("paper-rho.png", "paper-G.png", "paper-errors.png")

Row = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--sizes",
        nargs="+",
        metavar="N",
        help="rows of the table, between spaces or commas (default: all, 256, 384, ... 2048)",
    )
    add(
        "--cut",
        type=float,
        default=_CUT,
        metavar="X",
        help=f"the column cut, which the paper does not give (default {_CUT})",
    )
    add(
        "--figures",
        metavar="DIR",
        default=".",
        help=f"the folder for {', '.join(_FIGURES)} (default: this one)",
    )
    add("--no-figures", action="store_true", help="only the table")
    add("--json", action="store_true", help="one JSON object on standard output")
    add("--quiet", action="store_true", help="no progress")


def run(args: argparse.Namespace) -> int:
    from parerg.methods.paper.table1 import BETA0, ORDER, Q
    from parerg.parallel.comm import on_root
    from parerg.parallel.runtime import MPI

    comm, sizes = MPI.COMM_WORLD, _sizes(args.sizes)
    paths = [] if args.no_figures else on_root(comm, lambda: _figure_paths(args.figures))
    parameters = {"beta0": BETA0, "q": Q, "order": ORDER, "cut": args.cut}
    rows = []
    for count, sites in enumerate(sizes, 1):
        rows.append(_row(sites, parameters, comm))
        if comm.rank == 0 and not args.quiet:
            print(f"N = {sites} is finished ({count} of {len(sizes)})", file=sys.stderr, flush=True)
    if comm.rank == 0:
        summary = {**parameters, "rows": rows, "figures": [str(path) for path in paths]}
        print(as_json(summary) if args.json else _describe(summary), flush=True)
    if paths:
        on_root(comm, lambda: _draw(rows, paths))
    if failures := [failure for row in rows for failure in row["failures"]]:
        raise AccuracyError(f"the table has gaps, first at {failures[0]}")
    return 0


def _sizes(words: list[str] | None) -> list[int]:
    from parerg.methods.paper.table1 import PUBLISHED

    known = {str(sites): sites for sites in PUBLISHED}
    asked = list(known) if words is None else " ".join(words).replace(",", " ").split() or [""]
    for word in asked:
        if word not in known:
            raise InputError(f"Table 1 has no row {word!r}; its sizes are {', '.join(known)}")
    return sorted({known[word] for word in asked})


def _figure_paths(folder: str) -> list[Path]:
    from parerg.io.paths import check_path, writing_errors

    if not find_spec("matplotlib"):
        raise ParergError("the figures need Matplotlib: install it, or give --no-figures")
    with writing_errors(folder):
        if Path(folder).is_file():
            raise OSError("it is a file, and --figures takes a folder")
        Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [Path(folder, name) for name in _FIGURES]
    for path in paths:
        check_path(path, [])
    return paths


def _row(sites: int, parameters: dict[str, Any], comm: MPI.Comm) -> Row:
    """Return one row of Table 1: the published energies and ours, or None where ours broke down."""
    from parerg.methods.paper.table1 import PUBLISHED, exact_energy
    from parerg.models import lattice
    from parerg.solve import solve

    H = lattice(f"chain:{sites}", comm)
    ours: dict[str, float | None] = {"exact": exact_energy(sites)}
    dims, failures = {}, []
    for method in _METHODS:
        options = {} if method == "folded" else parameters
        try:
            result = solve(H, filling=0.5, spin_degeneracy=1, method=method, comm=comm, **options)
        except AccuracyError as error:
            ours[method] = None
            failures.append(f"N = {sites}, {method}: {error}")
        else:
            ours[method] = result.band_energy
            dims[method] = [level.dim for level in result.levels]
    published = PUBLISHED[sites]._asdict()
    return {"n": sites, "published": published, "ours": ours, "dims": dims, "failures": failures}


def _describe(summary: dict[str, Any]) -> str:
    energies, errors = [], []
    for row in summary["rows"]:
        published, ours = row["published"], row["ours"]
        found = [ours[method] for method in _METHODS]
        energies.append(
            [f"{row['n']}", *(f"{energy:.2f}" for energy in published.values())]
            + ["-" if energy is None else f"{energy:.4f}" for energy in (ours["exact"], *found)]
        )
        errors.append(
            [f"{row['n']}"]
            + [
                "-" if energy is None else f"{energy / ours['exact'] - 1:+.2e}"
                for energy in (published["erg"], published["hf"], *found)
            ]
        )
    names = _METHODS.values()
    parts = [
        "Open chain of N sites, N/2 states filled. "
        "beta0 = {beta0:g}, q = {q:g}, p = {order}, cut = {cut:g}.".format(**summary),
        "Energies\n"
        + table(["N", "paper exact", "paper ERG", "paper HF", "exact", *names], energies),
        "Relative errors\n" + table(["N", "paper ERG", "paper HF", *names], errors),
        "The paper's HF is our mean-field. Order 10 cannot resolve these temperatures, and the\n"
        "paper gives no cut and no stopping size, so only the exact column is expected to match.\n"
        "It does, but for N = 1024, where the paper rounds 372.46448 up.",
    ]
    if summary["figures"]:
        parts.append(f"Figures: {', '.join(summary['figures'])}")
    return "\n\n".join(parts)


def _draw(rows: list[Row], paths: list[Path]) -> None:
    from parerg.cli import paper_figures
    from parerg.io.paths import replacing_alone, writing_errors

    figures = paper_figures.steps(), paper_figures.windows(), paper_figures.errors(rows, _METHODS)
    for figure, path in zip(figures, paths, strict=True):
        with replacing_alone(path) as temporary, writing_errors(path):
            figure.savefig(temporary, format="png", dpi=110)
