"""`parerg info`: what a checkpoint, a result or a matrix file holds. It runs on one rank."""

from __future__ import annotations

import argparse
import os
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parerg.cli import dos, report
from parerg.cli.failure import on_first_rank
from parerg.errors import InputError

if TYPE_CHECKING:
    from parerg.io.stored import StoredFile

HELP = "show how far a checkpoint has come, or what a result or matrix file holds"

Facts = dict[str, Any]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the path and the two switches."""
    add = parser.add_argument
    add("path", metavar="PATH", help="a checkpoint folder, a result, or a matrix file or folder")
    add("--json", action="store_true", help="one JSON object on standard output")
    add("--verify", action="store_true", help="read all data, and compare it with its checksums")


def run(args: argparse.Namespace) -> int:
    """Print the facts. Damage that is found makes the status 2."""
    on_first_rank(lambda: _show(args))
    return 0


def _show(args: argparse.Namespace) -> None:
    path = Path(args.path)
    if _is_foreign(path):
        from parerg.cli import matrix_info  # Only this starts MPI.

        facts = matrix_info.facts_of(path)
        print(report.as_json(facts) if args.json else matrix_info.in_words(facts), flush=True)
        return
    facts = _checkpoint(path, args.verify) if path.is_dir() else _file(path, args.verify)
    print(report.as_json(facts) if args.json else _in_words(facts), flush=True)
    if facts.get("damage"):
        raise InputError(f"{'; '.join(facts['damage'])}; a run goes on from the last good state")


def _is_foreign(path: Path) -> bool:
    """Return whether the path is a folder without a checkpoint, or not parerg's own HDF5 file."""
    from parerg.io.checkpoint import layout

    if os.path.isdir(path):
        return not layout.names(path)
    with suppress(OSError):  # The reader of stored files names the cause.
        if path.is_file():
            with path.open("rb") as stream:
                head = stream.read(2**16)
            return not (head.startswith(b"\x89HDF") and b"parerg" in head)
    return False


def _checkpoint(path: Path, thorough: bool) -> Facts:
    from parerg.io.checkpoint.status import status

    found = status(path, thorough)
    levels, partial = found.progress
    described, latest = found.problem or found.finished, found.latest
    return {
        "kind": "checkpoint",
        "state": "finished" if found.finished else "running" if found.holder else "stopped",
        "holder": found.holder,
        **_problem(described.meta["state"] if described else {}),
        "levels": [file.meta["level"] for file in levels],
        "partial": partial and {key: partial.meta[key] for key in ("task", "fraction")},
        "written": latest and datetime.fromtimestamp(latest.meta["written"], UTC).isoformat(),
        "ranks": latest and latest.meta["ranks"],
        "bytes": found.size,
        "damage": found.damage,
        **_outcome(found.finished.meta["state"] if found.finished else {}),
    }


def _file(path: Path, thorough: bool) -> Facts:
    from parerg.io.stored import StoredFile, verify

    with StoredFile(path) as file:
        if thorough:
            verify(file)
        return {"kind": file.kind, "version": file.version, **_contents(file)}


def _contents(file: StoredFile) -> Facts:
    facts = {"bytes": file.path.stat().st_size}
    if file.kind in ("result", "bands", "dos"):
        return {**facts, **_problem(file.meta), **_outcome(file.meta)}
    return {**facts, "arrays": {name: file.shape(name) for name in file.checksums}}


def _outcome(meta: dict[str, Any]) -> Facts:
    """Return the numbers of a finished run. A solve's `meta` has "dos" too, but as a flag."""
    own = {kind: meta[kind] for kind in ("bands", "dos") if isinstance(meta.get(kind), dict)}
    return {"result": meta.get("summary")} | own


def _problem(meta: dict[str, Any]) -> Facts:
    provenance = meta.get("provenance", {})
    numbers = next(filter(None, _outcome(meta).values()), meta)
    options = dict(meta.get("options", {}))
    if meta.get("kind") in ("dos", "green", "ldos") and "mu" in options:
        # These calls fill no states, so their job's Fermi level may be a mere placeholder.
        options["mu"] = options.pop("marked_mu", None)
    return {
        "source": provenance.get("source"),
        "n": numbers.get("n"),
        "units": meta.get("units", provenance.get("units", numbers.get("units"))),
        "options": options,
    }


def _in_words(facts: Facts) -> str:
    result, partial = facts.get("result"), facts.get("partial")
    options = [
        (name, f"{len(value)} values" if isinstance(value, list) and len(value) > 12 else value)
        for name, value in facts.get("options", {}).items()
    ]
    lines = {
        "kind": f"{facts['kind']}, {report.size(facts['bytes'])}",
        "state": facts.get("state"),
        "in use by": facts.get("holder"),
        "problem": facts.get("source"),
        "orbitals": None if result or facts.keys() & {"bands", "dos"} else facts.get("n"),
        "options": ", ".join(f"{name} {value}" for name, value in options if value is not None),
        "last saved": facts.get("written") and _last_saved(facts["written"], facts["ranks"]),
        "under way": partial and f"{partial['task']}, {partial['fraction']:.0%}",
    }
    arrays = [
        (name, " x ".join(map(str, shape))) for name, shape in facts.get("arrays", {}).items()
    ]
    levels = result["levels"] if result else facts.get("levels")
    parts = [
        report.labelled([(label, f"{text}") for label, text in lines.items() if text]),
        report.labelled(arrays) if arrays else "",
        report.level_table(levels) if levels else "",
        report.describe(result, facts["units"]) if result else "",
        report.describe_bands(facts["bands"]) if "bands" in facts else "",
        dos.describe(facts["dos"]) if "dos" in facts else "",
    ]
    return "\n\n".join(filter(None, parts))


def _last_saved(written: str, ranks: int) -> str:
    moment = datetime.fromisoformat(written)
    age = report.span(max(time.time() - moment.timestamp(), 0))
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}, {age} ago, by {report.counted(ranks, 'rank')}"
