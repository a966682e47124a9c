"""The table of simulated speed-ups over one rank, for whole solves with their search for mu.

    python -m benchmarks.cluster                     the main rows
    python -m benchmarks.cluster variants            other kinds of matrix
    python -m benchmarks.cluster loop slab           some rows, by name
    python -m benchmarks.cluster square:200x200,half --ranks 4 8 --teams 2

A row is named in `ROWS`, or is a case of `benchmarks.cases`. Each band energy is checked against
its closed form. A row of 64 ranks takes about 10 GB and a few minutes.

"Memory" is the most that any rank adds, over what one rank adds alone. "Predicted" is the figure of
`parerg.predict(ranks=)` over the simulated one. `--details` shows where the time goes.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from benchmarks.cluster.events import record
from benchmarks.cluster.replay import Network
from benchmarks.cluster.simulate import Figures, add_network_options, figures
from benchmarks.measure_one import checked


class Row(NamedTuple):
    """A case on some numbers of `ranks`. With `again`, it is the second step of a loop."""

    case: str
    ranks: tuple[int, ...] = (64,)
    teams: int | None = None
    again: bool = False

    @property
    def label(self) -> str:
        """The row's first column."""
        teams = f", `teams={self.teams}`" if self.teams else ""
        return f"`{self.case}`{teams}" + ", a step of a loop" * self.again


MAIN = {
    "cube": Row("cubic:40x40x40"),
    "sheet": Row("square:700x700"),
    "loop": Row("square:700x700", again=True),
    "small": Row("cubic:24x24x24", (20,)),
    "one-team": Row("cubic:36x36x36", (16,), teams=1),
}
VARIANTS = {
    "shuffled": Row("cubic:40x40x40,shuffled"),
    "half": Row("square:700x700,half"),
    "slab": Row("slab:128x128x8"),
    "overlap": Row("orbitals:72x72"),
    "complex": Row("cubic:36x36x36,complex"),
}
ROWS = MAIN | VARIANTS
GROUPS = {"main": MAIN, "variants": VARIANTS}
COLUMNS = (
    "case",
    "s on one rank",
    "ranks",
    "teams",
    "speed-up",
    "memory",
    "predicted time",
    "predicted memory",
)


def simulated(row: Row, ranks: int, network: Network, *more: str) -> tuple[Figures, dict[str, Any]]:
    """Return the figures of one solve and what `timed_solve` printed, after checking the answer."""
    command = [sys.executable, "-m", "benchmarks.cluster.timed_solve", row.case, *more]
    command += ["--teams", str(row.teams)] if row.teams else []
    command += ["--again"] if row.again else []
    traces, printed = record(ranks, command)
    found = json.loads(printed)
    checked(row.case, found["band_energy"])
    return figures(traces, network), found


def lines(row: Row, network: Network, details: bool) -> Iterator[str]:
    """Yield the table's line for each of the row's numbers of ranks."""
    # parerg predicts a first solve only, and not a later step of a loop.
    predicted = [] if row.again else row.ranks
    alone, found = simulated(row, 1, network, "--predict", *map(str, predicted))
    forecasts = {forecast["ranks"]: forecast for forecast in found["forecasts"]}
    for ranks in row.ranks:
        run, found = simulated(row, ranks, network)
        cells = [row.label, f"{alone.seconds:.1f}", ranks, found["teams"]]
        cells.append(f"{alone.seconds / run.seconds:.1f}")
        cells.append(_ratio(run.most_MB_added, alone.most_MB_added))
        if forecast := forecasts.get(ranks):
            cells.append(_ratio(forecast["seconds"], run.seconds))
            cells.append(_ratio(forecast["bytes_per_rank"] / 1e6, run.most_MB_added))
        yield _line(cells + [""] * (len(COLUMNS) - len(cells)))
        if details:
            named = (f"{name} {value:.4g}" for name, value in run._asdict().items())
            yield f"    {found['method']}: " + ", ".join(named)


def _ratio(value: float, reference: float) -> str:
    return f"{value / reference:.2f}" if reference else ""


def _line(cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    """Print the rows of the command line, as Markdown."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=["main"], metavar="ROW")
    parser.add_argument("--ranks", type=int, nargs="+", help="in place of each row's own")
    parser.add_argument("--teams", type=int, help="in place of parerg's choice")
    parser.add_argument("--again", action="store_true", help="time the second step of a loop")
    parser.add_argument("--details", action="store_true", help="print the simulator's figures too")
    add_network_options(parser)
    args = parser.parse_args()

    names = [name for word in args.rows for name in GROUPS.get(word, [word])]
    if unknown := [name for name in names if name not in ROWS and ":" not in name]:
        parser.error(f"{unknown[0]} is no case, nor one of {', '.join([*GROUPS, *ROWS])}")
    print(_line(COLUMNS), "|---" * len(COLUMNS) + "|", sep="\n", flush=True)
    for name in names:
        own = ROWS.get(name, Row(name))
        ranks = tuple(args.ranks or own.ranks)
        row = Row(own.case, ranks, args.teams or own.teams, args.again or own.again)
        for line in lines(row, Network(args.latency, args.bandwidth), args.details):
            print(line, flush=True)


if __name__ == "__main__":
    main()
