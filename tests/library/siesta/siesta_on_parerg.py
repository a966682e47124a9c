"""SIESTA gives the same energies and forces on parerg as by its own diagonalisation.

`make test-siesta` runs this. The system is a rattled chain of carbon atoms, which is a metal.
"""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.conftest import LAUNCH_ENV

BOND = 1.29  # angstrom
COMMON = """
SystemLabel chain
NumberOfSpecies 1
%block ChemicalSpeciesLabel
1 6 C
%endblock ChemicalSpeciesLabel
PAO.BasisSize SZ
PAO.EnergyShift 0.02 Ry
MeshCutoff 60 Ry
ElectronicTemperature 2000 K
SCF.Mixer.Weight 0.2
SCF.Mixer.History 6
SCF.DM.Tolerance 1e-6
WriteForces true
LatticeConstant 1 Ang
AtomicCoordinatesFormat Ang
"""
K_POINTS = "%block kgrid_Monkhorst_Pack\n3 0 0 0\n0 1 0 0\n0 0 1 0\n%endblock kgrid_Monkhorst_Pack"
DYNAMICS = "MD.TypeOfRun Verlet\nMD.FinalTimeStep 3\nMD.InitialTemperature 600 K"
# The atoms, the further input, the channels, and the geometries.
CASES = {
    "metal": (10, "", 1, 1),
    "spins": (10, "Spin polarized\nNetCharge 1\nElectronicTemperature 500 K", 2, 1),
    "k_points": (5, K_POINTS, 2, 1),
    "dynamics": (10, DYNAMICS, 1, 3),
}


def geometry(atoms):
    places = np.random.default_rng(1).normal(0, 0.03, (atoms, 3)) + [0, 3, 3]  # noqa: RUF005
    places[:, 0] += BOND * np.arange(atoms)
    blocks = {
        "LatticeVectors": f"{BOND * atoms} 0 0\n0 6 0\n0 0 6",
        "AtomicCoordinatesAndAtomicSpecies": "\n".join(f"{x} {y} {z} 1" for x, y, z in places),
    }
    lines = [f"%block {name}\n{text}\n%endblock {name}" for name, text in blocks.items()]
    return "\n".join([f"NumberOfAtoms {atoms}", *lines])


@pytest.fixture(scope="module")
def on_parerg(prefix):
    """The words of mpirun that put libparerg_elsi in the place of SIESTA's ELSI."""
    fixture, source = prefix.parent / "redirect.so", Path(__file__).with_name("redirect.c")
    subprocess.run(["gcc", "-shared", "-fPIC", source, "-o", fixture, "-ldl"], check=True)
    variables = [f"LD_PRELOAD={fixture}", f"REDIRECT_TO={prefix}/lib/libparerg_elsi.so"]
    variables += ["PARERG_METHOD=poles", "PARERG_LOG=parerg.log"]
    return [word for variable in variables for word in ("-x", variable)]


def siesta(folder, text, words=()):
    """The free energies, the forces, and the SCF steps of each geometry, and the moment."""
    folder.mkdir()
    shutil.copy(Path(sys.prefix, "C.psf"), folder)
    (folder / "in.fdf").write_text(text)
    command = ["mpirun", "-n", "2", *words, "siesta", "in.fdf"]
    done = subprocess.run(
        command, cwd=folder, env=LAUNCH_ENV, capture_output=True, text=True, timeout=900
    )
    (folder / "out").write_text(done.stdout)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr
    energies = re.findall(
        r"^ +scf: +\d+ +\S+ +\S+ +(\S+).*\n(?:.*spin moment.*\n)?\nSCF Conv", done.stdout, re.M
    )
    steps = re.findall(r"SCF cycle converged after (\d+) iterations", done.stdout)
    moments = re.findall(r"spin moment.*?(\S+)$", done.stdout, re.M) or [0]
    forces = np.loadtxt(folder / "chain.FA", skiprows=1)[:, 1:]
    return np.array(energies, float), forces, list(map(int, steps)), float(moments[-1])


@pytest.mark.parametrize("case", CASES)
def test_siesta_agrees_with_its_own_diagonalisation(case, on_parerg, tmp_path):
    atoms, extra, channels, geometries = CASES[case]
    text = f"{extra}\n{COMMON}\n{geometry(atoms)}\n"  # Of two equal keys, the first counts.
    energies, forces, steps, moment = siesta(tmp_path / "own", text + "SolutionMethod diagon\n")
    ours = siesta(tmp_path / "ours", text + "SolutionMethod ELSI\nELSI.Solver pexsi\n", on_parerg)
    log = [json.loads(line) for line in (tmp_path / "ours/parerg.log").read_text().splitlines()]
    errors = abs(ours[0] - energies).max(), abs(ours[1] - forces).max()
    print(
        f"{case}: {energies} eV, off by {errors[0]:.0e} eV and {errors[1]:.0e} eV/A; {steps} steps"
    )

    assert len(energies) == len(steps) == geometries and abs(forces).max() > 0.1
    assert ours[2] == steps and max(errors) <= 1e-5
    assert (moment > 0.5) == (case == "spins") and ours[3] == pytest.approx(moment, abs=1e-4)
    assert len(log) >= sum(steps)
    assert {(step["method"], step["channels"]) for step in log} == {("poles", channels)}
    assert sum(step["new_pattern"] for step in log) <= geometries
