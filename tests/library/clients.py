"""Builds and runs the clients hosts.c and hosts.f90, and checks their answers against LAPACK.

A client reads `matrices.bin`: H and S of three channels at two geometries. In step s it solves
(1 + s / 10) H, or the real part. Each rank writes a line to `answers.RANK` for each number:

    case geometry step channel quantity row column real imaginary
"""

import subprocess
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, optimize, special

from tests.conftest import LAUNCH_ENV

HERE = Path(__file__).parent
N, ELECTRONS, KT = 23, 17.3, 0.05
LIBRARIES = ["-lparerg", "-lparerg_elsi", "-lparerg_pexsi"]


def matrices():
    """Rings with first and second neighbours. The second geometry also has third ones."""
    rng, found = np.random.default_rng(5), np.zeros((2, 3, 2, N, N), complex)
    for geometry, channel, part in np.ndindex(2, 3, 2):
        A = np.diag(np.ones(N) if part else rng.uniform(-1, 1, N)).astype(complex)
        for distance in range(1, 3 + geometry):
            bonds = rng.uniform(0.5, 1, N) * np.exp(1j * rng.uniform(-1, 1, N)) / distance
            upper = np.roll(np.diag(bonds * (0.1 if part else -0.5)), distance, axis=1)
            A += upper + upper.conj().T
        found[geometry, channel, part] = A
    return found


MATRICES = matrices()


def bell(x):
    return np.exp(-(x**2)) / np.sqrt(np.pi)


OCCUPATIONS = {
    "fermi": lambda x: special.expit(-x),
    "gaussian": lambda x: special.erfc(x) / 2,
    "mp1": lambda x: special.erfc(x) / 2 - x * bell(x) / 2,
    "cold": lambda x: special.erfc(x + 0.5**0.5) / 2 + bell(x + 0.5**0.5) / 2**0.5,
}
ENTROPIES = {
    "fermi": lambda x: special.entr(special.expit(x)) + special.entr(special.expit(-x)),
    "gaussian": lambda x: bell(x) / 2,
}


class Case(NamedTuple):
    """`weights` are those of channels that share mu. ELSI leaves them out of rho."""

    is_complex: bool = False
    g: float = 2
    weights: tuple = (1,)
    weighted: bool = True
    smearing: str = "fermi"
    overlap: bool = True
    dense: bool = False


CASES = defaultdict(
    Case,
    siesta_spins=Case(g=1, weights=(1, 1)),
    siesta_points=Case(True, weights=(0.25, 0.75), weighted=False),
    dftb_sparse=Case(True, smearing="gaussian"),
    dftb_real=Case(dense=True),
    dftb_complex=Case(True, dense=True),
    own_complex=Case(True),
    own_orthonormal=Case(overlap=False),
    own_points=Case(True, weights=(0.25, 0.75)),
    elsi_columns=Case(smearing="mp1"),
    elsi_coordinates=Case(smearing="cold"),
)


def exact(case, geometry, step, channel):
    """Every quantity of a channel, by diagonalisation."""
    channels = range(len(case.weights)) if len(case.weights) > 1 else [channel - 1]
    pairs = MATRICES[geometry - 1] if case.is_complex else MATRICES[geometry - 1].real
    solved = {
        c: linalg.eigh((1 + step / 10) * pairs[c, 0], pairs[c, 1] if case.overlap else None)
        for c in channels
    }
    e = np.array([values for values, _ in solved.values()])
    full, occupation = case.g * np.array(case.weights)[:, None], OCCUPATIONS[case.smearing]
    mu = optimize.brentq(lambda x: (full * occupation((e - x) / KT)).sum() - ELECTRONS, -5, 5)
    x = (e - mu) / KT
    energy = (full * occupation(x) * e).sum()
    TS = KT * (full * ENTROPIES[case.smearing](x)).sum() if case.smearing in ENTROPIES else np.nan
    values, V = solved[channel - 1]
    weight = case.weights[(channel - 1) % len(case.weights)] if case.weighted else 1
    f = case.g * weight * occupation((values - mu) / KT)
    return {
        "rho": (V * f) @ V.conj().T,
        "W": (V * f * values) @ V.conj().T,
        "mu": mu,
        "electrons": ELECTRONS,
        "band_energy": energy,
        "free_energy": energy - TS,
        "TS": TS,
        "slope": (full * special.expit(x) * special.expit(-x)).sum() / KT,
        "below": np.searchsorted(values, np.arange(-20, 21) / 10),
    }


def check_answers(folder):
    """Compare all that the ranks have written, and return the names of the cases."""
    answers = defaultdict(lambda: defaultdict(list))
    for path in folder.glob("answers.*"):
        for name, *place, quantity, i, j, real, imaginary in map(
            str.split, path.read_text().splitlines()
        ):
            entry = int(i) - 1, int(j) - 1, complex(float(real), float(imaginary))
            answers[name, *map(int, place)][quantity].append(entry)
    for (name, geometry, step, channel), quantities in answers.items():
        case, (H, S) = CASES[name], MATRICES[geometry - 1, channel - 1]
        known = exact(case, geometry, step, channel)
        for quantity, entries in quantities.items():
            i, j, values = map(np.array, zip(*entries, strict=True))
            where = name, geometry, step, channel, quantity
            if quantity in ("rho", "W"):
                assert len(set(zip(i, j, strict=True))) == (N * N if case.dense else (H != 0).sum())
                assert values == pytest.approx(known[quantity][i, j], abs=1e-6), where
            elif quantity == "F":
                grand = known["free_energy"] - known["mu"] * ELECTRONS
                assert values @ S.real[i, j] == pytest.approx(grand, abs=1e-5), where
            elif quantity == "below":
                assert (values == known["below"][i]).all(), where
            elif quantity == "error_estimate":
                error = abs(quantities["band_energy"][0][2] - known["band_energy"])
                assert error - 1e-10 <= values.real.min() < 1e-5, where
            else:
                assert values == pytest.approx(
                    known[quantity], rel=1e-5 * (quantity == "slope"), abs=1e-6
                ), where
    return {name for name, *_ in answers}


def compile_client(source, prefix, folder):
    """Link with -L and -l alone."""
    program = folder / source.replace(".", "_")
    flags = [f"-I{prefix}/include", f"-L{prefix}/lib", *LIBRARIES, "-lm", "-o", program]
    compiler = "mpicc" if source.endswith(".c") else "mpifort"
    subprocess.run([compiler, HERE / source, *flags], cwd=folder, env=LAUNCH_ENV, check=True)
    return program


def run_client(program, folder, *words, ranks=1, **variables):
    MATRICES.swapaxes(-1, -2).copy().tofile(folder / "matrices.bin")
    return subprocess.run(
        ["mpirun", "-n", str(ranks), program, *words],
        cwd=folder,
        env=LAUNCH_ENV | {"LANG": "C.UTF-8"} | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=280,
    )
