"""The benchmarks' problems, with band energies that parerg did not compute.

A name is one of `MATERIALS`, or a kind and its sizes, such as `square:128x128`. Variants follow
after commas. `half` fills half the band instead of 37.12%, `warm` sets kT = 0.025, and `shuffled`,
`irregular` and `complex` change the basis, which leaves the spectrum as it is.
"""

import argparse
from functools import cache, reduce
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.special import expit

TOL, FILLING, KT = 1e-8, 0.3712, 0.025
SYSTEMS = Path(__file__).resolve().parents[2] / "shared" / "systems"


class Material(NamedTuple):
    """The `words` of `parerg solve`, and the band energy that independent solvers agree on for one
    electron a state. `half_width` is a lower bound on dE."""

    words: str
    electrons: int
    band_energy: float
    half_width: float

    @property
    def arguments(self) -> list[str]:
        """The words, with the folder of the systems before a file's name."""
        first, *rest = self.words.split()
        return [first if first.startswith("--") else str(SYSTEMS / first), *rest]

    @property
    def is_here(self) -> bool:
        """Other people's files are no part of the project."""
        return self.words.startswith("--") or Path(self.arguments[0]).exists()


_GRAPHENE = "--model graphene:{0}x{0} --periodic --disorder 1"
_SRVO3 = "w90_srvo3/svo_hr.dat --hopping-cutoff 0.01 --disorder 0.2 --supercell "
_SIESTA = "siesta_graphene/electrode.HSX --supercell "
MATERIALS = {
    "graphene": Material(_GRAPHENE.format(224), 50176, -213620.0436, 8.1),
    "million": Material(_GRAPHENE.format(708), 501264, -2133797.5193, 8.1),
    "SrVO3 wire": Material(_SRVO3 + "400x3x3 --open bc", 1800, 21869.098208, 1.0),
    "SrVO3 slab": Material(_SRVO3 + "40x40x3 --open c", 2400, 28977.076646, 1.0),
    "SIESTA tube": Material(_SIESTA + "100x6x1", 7200, -109286.6603, 10.0),
    "SIESTA sheet": Material(_SIESTA + "16x27x1", 5184, -78693.6655, 10.0),
}
ORBITALS, REACH = 4, 3  # of the kind `orbitals`, which so has 116 entries a row


def _parts(name: str) -> tuple[str, list[int], list[str]]:
    spec, *variants = name.split(",")
    kind, sizes = spec.split(":")
    return kind, [int(size) for size in sizes.split("x")], variants


def rows(name: str) -> int:
    """The size of a generated case."""
    kind, sizes, _ = _parts(name)
    return int(np.prod(sizes)) * (ORBITALS if kind == "orbitals" else 1)


def options(name: str) -> dict[str, Any]:
    """The arguments of `parerg.solve`."""
    common = {"spin_degeneracy": 1, "tol": TOL}
    if name in MATERIALS:
        return common | {"electrons": MATERIALS[name].electrons}
    variants = _parts(name)[2]
    electrons = int(rows(name) * (0.5 if "half" in variants else FILLING))
    return common | {"electrons": electrons, "kT": KT * ("warm" in variants)}


def problem(name: str) -> tuple[sparse.csr_matrix, sparse.csr_matrix | None]:
    """H and S, whole."""
    if name in MATERIALS:
        return _loaded(MATERIALS[name])
    kind, sizes, variants = _parts(name)
    if kind == "orbitals":
        H, S = (_tiled(blocks, sizes) for blocks in _orbital_blocks())
        return H, S
    H, random = lattice(sizes), np.random.default_rng(0)
    n = H.shape[0]
    if "irregular" in variants:  # A quarter of the pairs of neighbours are mixed.
        angles = random.uniform(0, np.pi, n // 2) * (random.random(n // 2) < 0.25)
        c, s = np.cos(angles), np.sin(angles)
        Q = sparse.block_diag(np.array([[c, -s], [s, c]]).transpose(2, 0, 1))
        H = Q @ H @ Q.T
    if "complex" in variants:
        U = sparse.diags(np.exp(2j * np.pi * random.random(n)))
        H = U @ H @ U.conj()
    H = _clean((H + H.conj().T) / 2)
    order = random.permutation(n)
    return H[order][:, order] if "shuffled" in variants else H, None


@cache
def reference(name: str) -> tuple[float, float]:
    """The band energy, and the error that the tolerance allows."""
    if material := MATERIALS.get(name):
        return material.band_energy, TOL * 2 * material.electrons * material.half_width
    energies, asked = _spectrum(name), options(name)
    filled = np.arange(len(energies)) < asked["electrons"]
    if asked["kT"]:
        mu = optimize.brentq(
            lambda mu: expit((mu - energies) / KT).sum() - asked["electrons"],
            *energies[[0, -1]],
            xtol=1e-15,
        )
        filled = expit((mu - energies) / KT)
    return float(energies @ filled), TOL * len(energies) * np.ptp(energies) / 2


def lattice(sizes: list[int]) -> sparse.csr_matrix:
    """On-site energy 2 and hopping -1, with open ends."""
    bonds = reduce(sparse.kronsum, [sparse.eye(size, k=1) for size in reversed(sizes)])
    return _clean(2 * sparse.identity(bonds.shape[0]) - bonds - bonds.T)


def _spectrum(name: str) -> np.ndarray:
    """Ascending, from the closed form or from Bloch's theorem."""
    kind, sizes, _ = _parts(name)
    if kind != "orbitals":
        cosines = [np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in sizes]
        return np.sort(2 - 2 * reduce(np.add.outer, cosines).ravel())
    k = 2 * np.pi * np.array(list(np.ndindex(*sizes))) / sizes
    H, S = (
        sum(np.exp(1j * k @ R)[:, None, None] * block for R, block in blocks.items())
        for blocks in _orbital_blocks()
    )
    root = np.linalg.inv(np.linalg.cholesky(S))
    return np.sort(np.linalg.eigvalsh(root @ H @ root.conj().transpose(0, 2, 1)).ravel())


def _orbital_blocks() -> list[dict[tuple[int, int], np.ndarray]]:
    """H(R) and S(R) of a square net of atoms: random, and decaying with the distance."""
    random, found = np.random.default_rng(0), []
    near = [R for R in product(range(-REACH, REACH + 1), repeat=2) if np.hypot(*R) <= REACH]
    for scale, unit in ((1.0, 0), (0.08, 1)):
        half = {R: random.normal(size=(ORBITALS,) * 2) * np.exp(-np.hypot(*R)) for R in near}
        blocks = {(x, y): scale * (half[x, y] + half[-x, -y].T) for x, y in near}
        blocks[0, 0] += unit * np.eye(ORBITALS)
        found.append(blocks)
    return found


def _tiled(blocks: dict[tuple[int, int], np.ndarray], sizes: list[int]) -> sparse.csr_matrix:
    def shift(n: int, step: int) -> sparse.csr_matrix:
        return sparse.identity(n, format="csr")[(np.arange(n) + step) % n]

    return _clean(
        sum(
            sparse.kron(sparse.kron(*map(shift, sizes, R), "csr"), block, "csr")
            for R, block in blocks.items()
        )
    )


def _loaded(material: Material) -> tuple[sparse.csr_matrix, sparse.csr_matrix | None]:
    from parerg.cli import source
    from parerg.parallel.runtime import MPI

    parser = argparse.ArgumentParser()
    source.add_arguments(parser)
    found = source.load(parser.parse_args(material.arguments), MPI.COMM_SELF)
    return found.H[0].local, found.S[0].local if found.S else None


def _clean(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix(matrix)
    matrix.eliminate_zeros()
    return matrix
