"""The shipped reference answers belong to the shipped matrices."""

import json
from pathlib import Path

import pytest
import scipy.io
import scipy.linalg

DATA = Path(__file__).parent.parent / "data"


@pytest.mark.parametrize("name", ["nanotube", "aluminium_wire"])
def test_reference_is_lapacks_answer(name):
    reference = json.loads((DATA / name / "reference.json").read_text())
    H, S = (scipy.io.mmread(DATA / name / f"{matrix}.mtx.gz").toarray() for matrix in "HS")
    energies = scipy.linalg.eigh(H, S, eigvals_only=True)
    filled = reference["electrons"] // 2
    expected = {
        "n": len(energies),
        "band_energy": 2 * energies[:filled].sum(),
        "homo": energies[filled - 1],
        "lumo": energies[filled],
        "lowest": energies[0],
        "highest": energies[-1],
    }
    assert {key: reference[key] for key in expected} == pytest.approx(expected, rel=1e-11)
