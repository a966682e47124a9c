"""What `parerg info` shows of a matrix file: all that its reader found, and what it assumed."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parerg.cli import report
from parerg.errors import InputError
from parerg.io.matrices import read_matrices
from parerg.io.matrices.formats import hamiltonians_in
from parerg.io.matrices.matrix import Recorded
from parerg.models.geometry import Geometry
from parerg.parallel.runtime import MPI


def facts_of(path: Path) -> dict[str, Any]:
    """Read the file or folder on this rank alone, and return the object that --json prints."""
    if path.is_dir() and not hamiltonians_in(path):
        raise InputError(f"{path} holds no checkpoint, and no program's Hamiltonian")
    found = read_matrices(path, MPI.COMM_SELF, overlap=False)
    H, cell = found[0], found[0].cell
    geometry = H.geometry or Geometry()
    return {
        "kind": "matrix",
        "format": H.format,
        "n": H.rows.n,
        "channels": len(found),
        "entries": H.rows.local.nnz if cell is None else len(cell.value),
        "complex": any((x.cell.value if x.cell else x.rows.local.data).imag.any() for x in found),
        "reach": cell and abs(cell.shift).max(axis=0, initial=0).tolist(),
        "overlap": str(path if H.overlap else H.overlap_file or "") or None,
        "units": H.units,
        "electrons": H.electrons,
        "spin_degeneracy": H.spin_degeneracy,
        "atoms": None if geometry.positions is None else len(geometry.positions),
        "species": geometry.species and dict(Counter(geometry.species)),
        "lattice": None if geometry.lattice is None else geometry.lattice.tolist(),
        **asdict(H.recorded or Recorded()),
        "assumed": list(H.assumed),
        "warnings": list(dict.fromkeys(line for one in found for line in one.warnings)),
    }


def in_words(facts: dict[str, Any]) -> str:
    """Return the facts as labelled lines. What the file does not tell is left out."""

    def listed(numbers: Any, separator: str) -> str:
        return separator.join(f"{number:g}" for number in numbers or ())

    species = ", ".join(f"{count} {name}" for name, count in (facts["species"] or {}).items())
    lengths = facts["lattice"] and np.linalg.norm(facts["lattice"], axis=1).tolist()
    lines = {
        "format": facts["format"],
        "orbitals": f"{facts['n']:,}",
        "channels": facts["channels"] > 1 and facts["channels"],
        "entries": f"{facts['entries']:,}, {'complex' if facts['complex'] else 'real'}",
        "couplings": facts["reach"] and f"reach {listed(facts['reach'], ', ')} cells along a, b, c",
        "overlap": facts["overlap"],
        "units": facts["units"],
        "electrons": facts["electrons"] and f"{facts['electrons']:.12g}",
        "spin": facts["spin_degeneracy"] and f"degeneracy {facts['spin_degeneracy']}",
        "atoms": species or facts["atoms"],
        "lattice": lengths and f"vectors of {listed(lengths, ', ')} angstrom",
        "its k-mesh": listed(facts["kmesh"], "x"),
        "its k-shift": listed(facts["kshift"], ","),
        "its kT": facts["kT"] and f"{facts['kT']:.7g}",
        "assumed": "; ".join(facts["assumed"]),
    }
    rows = [(label, str(text)) for label, text in lines.items() if text]
    return report.labelled(rows + [("warning", line) for line in facts["warnings"]])
