"""Real programs' files give, by LAPACK, the energies that were found for them elsewhere."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.linalg import eigvalsh

from parerg.io.matrices import read_matrices, read_matrix
from parerg.models import Tiling
from parerg.parallel.comm import on_root
from tests.io.matrices.samples import whole
from tests.test_systems import NATIVE

pytestmark = pytest.mark.collective

# The folder, H, S, and the part of the reference that holds the answer.
CASES = [
    ("al108_wire", "H.mtx.gz", "S.mtx.gz", None),
    ("cnt55_c210h20", "H.mtx.gz", "S.mtx.gz", None),
    ("dftb_benzene_hamsqr", "hamsqr1.dat", "oversqr.dat", None),
    ("dftb_water_hamreal", "hamreal1.dat", "overreal.dat", None),
    ("elsi_real", "H_real.csc", "S_real.csc", "source_expected"),
    ("elsi_real", "H_real_int4.csc", "S_real_int4.csc", "source_expected"),
    ("ntpoly_water", "Hamiltonian.mtx", "Overlap.mtx", None),
    ("pexsi_lap2d_complex", "lap2dc.matrix", None, None),
    ("pexsi_lap2d_real", "lap2dr.matrix", None, None),
    ("pexsi_lap2d_real", "g20.symm.csc", None, None),
    ("siesta_graphene", "derived_H.mtx.gz", "derived_S.mtx.gz", "derived_mtx"),
    ("w90_graphene", "Graphene_hr.dat", None, None),
    ("w90_silicon_wsvec", "silicon_hr.dat", None, "with_wsvec"),
    ("w90_srvo3", "svo_hr.dat", None, None),
]
CASES += [("siesta_graphene", f"electrode.{kind}", None, None) for kind in ("HSX", "TSHS")]
LARGE = ("al108", "cnt55", "siesta", "w90")
MARKED = [
    pytest.param(*case, marks=[pytest.mark.slow] * case[0].startswith(LARGE)) for case in CASES
]


def test_no_system_is_left_out(systems):
    folders = {path.parent.name for path in systems.glob("*/reference.json")}
    assert folders == {case[0] for case in CASES + NATIVE} | {"mm_forms"}


@pytest.mark.parametrize(("name", "H", "S", "part"), MARKED)
def test_band_energy(name, H, S, part, systems, comm):
    reference = json.loads((systems / name / "reference.json").read_text())
    if H.startswith("electrode") and not find_spec("sisl"):
        pytest.skip("sisl is not installed")
    is_cell = "supercell" in reference and part != "derived_mtx"
    tiling = Tiling(tuple(reference["supercell"])) if is_cell else None
    matrix = read_matrix(systems / name / H, comm, tiling)
    overlap = read_matrix(systems / name / S, comm).rows if S else matrix.overlap
    dense = whole(matrix.rows), overlap and whole(overlap)
    assert np.iscomplexobj(dense[0]) == (reference["field"] == "complex")
    assert abs(dense[0] - dense[0].conj().T).max() < 1e-9
    has_count = name == "elsi_real" or H.startswith("electrode")
    assert matrix.electrons == (reference["electrons"] if has_count else None)
    energy = 2 * on_root(comm, lambda: eigvalsh(*dense))[: reference["electrons"] // 2].sum()
    assert energy == pytest.approx(reference.get(part, reference)["band_energy"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "energy"),
    [
        ("siesta_nc_iron/siesta.nc", "--kmesh 7x7x7 --kT 0.02585082", -591.39344945),  # SIESTA's
        ("deeptb_silicon", "--electrons 256", 265.986373),
        ("aims_silicon", "--electrons 28 --kmesh 4x4x4", -328.742935777),
    ],
)
def test_energy_and_the_direction_of_R(name, options, energy, systems, command, comm):
    path = systems.parent / "samples" / name
    if not path.exists():
        pytest.skip("the third-party sample is not beside this checkout")
    done = command("solve", path, *options.split(), "--json", "--quiet")
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(energy, rel=2e-9)
    # No energy tells R from -R, but only with the right one do just near orbitals overlap.
    H = read_matrices(path, comm)[0]
    S, atoms = H.overlap_cell.select(abs(H.overlap_cell.value) > 0.01), H.geometry
    r = atoms.positions[atoms.atom]
    assert (np.linalg.norm(r[S.column] + S.shift @ atoms.lattice - r[S.row], axis=1) < 6).all()
