"""Real systems, from their native files through the command, against their reference energies."""

import json
import math
from importlib.util import find_spec

import pytest

pytestmark = pytest.mark.collective

# The folder, and the files of H and S.
SMALL = [
    ("dftb_benzene_hamsqr", "hamsqr1.dat", "oversqr.dat"),
    ("dftb_water_hamreal", "hamreal1.dat", "overreal.dat"),
    ("ntpoly_water", "Hamiltonian.mtx", "Overlap.mtx"),
]
MEDIUM = [
    ("elsi_real", "H_real.csc", "S_real.csc"),
    ("elsi_real", "H_real_int4.csc", "S_real_int4.csc"),
    ("pexsi_lap2d_complex", "lap2dc.matrix", None),
    ("pexsi_lap2d_real", "lap2dr.matrix", None),
    ("pexsi_lap2d_real", "g20.symm.csc", None),
]
LARGE = [
    ("al108_wire", "H.mtx.gz", "S.mtx.gz"),
    ("cnt55_c210h20", "H.mtx.gz", "S.mtx.gz"),
    ("siesta_graphene", "electrode.HSX", None),
    ("siesta_graphene", "electrode.TSHS", None),
    ("w90_graphene", "Graphene_hr.dat", None),
    ("w90_silicon_wsvec", "silicon_hr.dat", None),
    ("w90_srvo3", "svo_hr.dat", None),
]

# Here the overlap, the spin and the units come from what lies beside H.
NATIVE = [
    ("abacus_hchain_spin", ".", None),
    ("abacus_mos2", "data-HR-sparse_SPIN0.csr.gz", None),
    ("abacus_nao_gamma", ".", None),
    ("cp2k_water", "full-KS_SPIN_1-1_0.csr", None),
    ("cp2k_water", "upper-KS_SPIN_1-1_0.csr", None),
    ("cp2k_water", "binary-KS_SPIN_1-1_0.csr", None),
    ("deeph_blocks_mote2", ".", None),
    ("deeph_packed_si", ".", None),
    ("w90_tb_silicon", "silicon_tb.dat", None),
]


def cases(files, method, marks=()):
    return [pytest.param(*f, method, marks=marks, id=f"{f[0]}-{f[1]}-{method}") for f in files]


@pytest.mark.parametrize(
    ("name", "H", "S", "method"),
    [
        *cases(SMALL + MEDIUM + NATIVE, "auto"),
        *cases(LARGE, "auto", pytest.mark.slow),
        *cases(SMALL + MEDIUM + NATIVE + LARGE, "poles", pytest.mark.slow),
        *cases(MEDIUM + LARGE, "folded", pytest.mark.slow),
    ],
)
def test_reference_energy(name, H, S, method, systems, command):
    if name.startswith("siesta") and not find_spec("sisl"):
        pytest.skip("sisl is not installed")
    known = json.loads((systems / name / "reference.json").read_text())
    known |= known.get("with_wsvec", {})
    args = [systems / name / H, "--electrons", known["electrons"], "--method", method]
    args += ["--overlap", systems / name / S] if S else []
    args += ["--supercell", "x".join(map(str, known["supercell"]))] if "supercell" in known else []
    done = command("solve", *args, "--kT", 0, "--json", "--quiet")
    assert done.returncode == 0, done.stderr
    found, half_width = json.loads(done.stdout), (known["eig_max"] - known["eig_min"]) / 2
    error = abs(found["band_energy"] - known["band_energy"])
    assert found["n"] == known["n"]
    assert found["warnings"] == [] or method != "auto"
    assert error <= 1e-8 * 2 * known["n"] * half_width
    # The reference has LAPACK's rounding, and that of another program's reading and units.
    assert error <= found["error_estimate"] + 1e-13 * abs(known["band_energy"])
    assert known["homo"] - 1e-4 * half_width <= found["mu"] <= known["lumo"] + 1e-4 * half_width


@pytest.mark.parametrize(
    "method", ["auto", *(pytest.param(m, marks=pytest.mark.slow) for m in ("poles", "folded"))]
)
def test_the_value_that_elsi_expects(method, systems, command):
    """The value and its tolerance are those of ELSI's test; the count comes from the file."""
    H, S = (systems / "elsi_real" / f"{name}_real.csc" for name in "HS")
    done = command("solve", H, "--overlap", S, "--tol", "1e-12", "--method", method, "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["band_energy"] == pytest.approx(-2622.88214509316, abs=1e-8)


@pytest.mark.parametrize("method", ["auto", pytest.param("poles", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "H", "kT", "part"),
    [
        ("abacus_hchain_spin", ".", 0.01, "with_smearing"),
        ("abacus_mos2", ".", 0, ""),
        ("cp2k_water", "full-KS_SPIN_1-1_0.csr", 0, ""),
        ("deeph_blocks_mote2", ".", 0.025852, "on_producers_mesh"),
        ("deeph_packed_si", ".", 0.025852, "on_producers_mesh"),
        ("w90_tb_silicon", "silicon_tb.dat", 0, ""),
    ],
)
def test_what_the_producer_printed(name, H, kT, part, method, systems, command):
    """On its own mesh and smearing, each value is met as closely as LAPACK meets it."""
    known = json.loads((systems / name / "reference.json").read_text())
    printed, half_width = known["producer_printed"], (known["eig_max"] - known["eig_min"]) / 2
    cells, mesh = math.prod(known["supercell"]), printed.get("kmesh", known["supercell"])
    args = ["--electrons", known["electrons"] / cells, "--kT", kT, "--method", method, "--json"]
    args += ["--kmesh", "x".join(map(str, mesh))] * (cells > 1)
    found = json.loads(command("solve", systems / name / H, *args, "--tol", 1e-10).stdout)
    known |= known.get(part, {})
    known |= known["with_smearing"] if kT else {"mu": (known["homo"] + known["lumo"]) / 2}
    found |= {"band_energy_per_cell": found["band_energy"], "gap": found["lumo"] - found["homo"]}
    for key in printed.keys() - {"kmesh", "kT", "kelvin", "origin"}:
        ours, lapack = (side["mu" if key == "fermi" else key] for side in (found, known))
        promise = (2e-10 * found["n"] if "energy" in key else 1e-5) * half_width
        assert abs(ours - printed[key]) <= abs(lapack - printed[key]) + promise, key
