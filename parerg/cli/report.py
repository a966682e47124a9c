"""A result in words, from its JSON summary. Standard library only, so it needs no MPI."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

Summary = dict[str, Any]


def as_json(value: Any, indent: int | None = None) -> str:
    """Return strict JSON, in which NumPy's numbers are plain and what is not finite is null."""

    def plain(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=indent, allow_nan=False)


def describe(summary: Summary, units: str | None) -> str:
    """Return the report of a solve: its numbers, one a line, and then its tables."""
    unit = f" {units}" if units else ""
    estimate = summary["error_estimate"]
    lines = [
        ("orbitals", f"{summary['n']}"),
        ("method", f"{summary['method']} on {counted(summary['ranks'], 'rank')}"),
        ("band energy", f"{summary['band_energy']:.15g}{unit}"),
        ("error estimate", "none" if estimate is None else f"{estimate:.1e}{unit}"),
        ("electrons", f"{summary['electrons']:.12g}"),
    ]
    for key, label, suffix in (
        ("mu", "mu", unit),
        ("homo", "homo", unit),
        ("lumo", "lumo", unit),
        ("free_energy", "free energy", unit),
        ("entropy", "entropy", " k"),
    ):
        if key in summary:
            value = summary[key]
            lines.append((label, "unresolved" if value is None else f"{value:.12g}{suffix}"))
    for name, value in summary.get("observables", {}).items():
        lines.append((f"<{name}>", f"{value:.12g}"))
    lines.append(("time", _time_spent(summary)))
    if not summary["converged"]:
        lines.append(("converged", "NO"))
    tables = _shares(summary.get("channels", [])), _eigenpairs(summary.get("eigenpairs", []))
    return "\n\n".join(filter(None, [labelled(lines), *tables, _ldos(summary.get("ldos"))]))


def describe_bands(summary: Summary) -> str:
    """Return the report of a band structure: mu, and a row of energies for each k-point."""
    unit = f" {summary['units']}" if summary["units"] else ""
    lines = [
        ("orbitals", f"{summary['n']}"),
        ("method", f"{summary['method']} on {counted(summary['ranks'], 'rank')}"),
        ("mu", f"{summary['mu']:.12g}{unit}"),
        ("time", _time_spent(summary)),
    ]
    if "k" not in summary:
        return labelled(lines)
    rows = [
        [*(f"{x:.4f}" for x in k), f"{first}", *(f"{energy:.7g}" for energy in energies)]
        for k, first, energies in zip(
            summary["k"], summary["first_band"], summary["energies"], strict=True
        )
    ]
    header = ["k1", "k2", "k3", "below", *(f"e{j + 1}" for j in range(len(rows[0]) - 4))]
    return f"{labelled(lines)}\n\n{table(header, rows)}"


def _time_spent(summary: Summary) -> str:
    seconds = summary["seconds"]
    spent = f"{span(seconds['solve'])} to solve, {span(seconds['total'])} in all"
    return spent + ", continued from a checkpoint" * summary["resumed"]


def _ldos(ldos: Summary | None) -> str:
    if ldos is None:
        return ""
    pairs = zip(ldos["energies"], ldos["total"], strict=True)
    return table(("energy", "summed LDOS"), [(f"{e:.8g}", f"{total:.8g}") for e, total in pairs])


def _shares(channels: list[Summary]) -> str:
    rows = [
        [f"{number}", f"{channel['electrons']:.12g}", f"{channel['band_energy']:.15g}"]
        + ([f"{channel['mu']:.12g}"] if "mu" in channel else [])
        for number, channel in enumerate(channels, 1)
    ]
    header = ("channel", "electrons", "band energy", "mu")
    return table(header[: len(rows[0])], rows) if rows else ""


def _eigenpairs(channels: list[Summary]) -> str:
    rows = [
        (f"{number}", f"{energy:.12g}", f"{residual:.1e}")
        for number, pairs in enumerate(channels, 1)
        for energy, residual in zip(pairs["energies"], pairs["residuals"], strict=True)
    ]
    first = int(len(channels) == 1)
    header = ("channel", "eigenvalue", "residual")
    return table(header[first:], [row[first:] for row in rows]) if rows else ""


def level_table(levels: Iterable[dict[str, Any]]) -> str:
    """Return a table with one row for each level. The order of a diagonalisation is a dash."""
    rows = [
        (
            f"{level['index']}",
            f"{level['dim']}",
            f"{level['order'] or '-'}",
            f"{100 * level['fill']:.3g}%",
            f"{level['contribution']:.9e}",
            f"{level['seconds']:.2f}",
        )
        for level in levels
    ]
    return table(("level", "dimension", "order", "fill", "contribution", "seconds"), rows)


def labelled(lines: Sequence[tuple[str, str]]) -> str:
    """Return lines with the labels on the left, and the values in one column beside them."""
    width = max(len(label) for label, _ in lines) + 2
    return "\n".join(f"{label:{width}}{value}" for label, value in lines)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table whose columns are aligned on the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in (header, *rows))


def counted(number: int, noun: str) -> str:
    """Return the number and its noun, as in '1 rank' and '2 ranks'."""
    return f"{number} {noun}{'s' * (number != 1)}"


def span(seconds: float) -> str:
    """Return a time as text, in seconds, minutes, hours or days."""
    for unit, length, limit in (("s", 1, 120), ("min", 60, 120), ("h", 3600, 72)):
        if seconds < limit * length:
            return f"{_rounded(seconds / length)} {unit}"
    return f"{_rounded(seconds / 86400)} days"


def size(count: float) -> str:
    """Return a number of bytes as text, in MB, GB or TB."""
    for unit, length in (("MB", 1e6), ("GB", 1e9)):
        if count < 999.5 * length:
            return f"{_rounded(count / length)} {unit}"
    return f"{_rounded(count / 1e12)} TB"


def _rounded(value: float) -> str:
    if not math.isfinite(value) or value >= 1e6:
        return f"{value:.1e}"
    return f"{value:.{2 if value < 1 else 1 if value < 10 else 0}f}"
