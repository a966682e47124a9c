"""A periodic box of water in extended Hueckel theory: long rows, an overlap and a gap of 11 eV.

The molecules stand near the sites of a cubic lattice at 1 g/cm^3, each turned at random. Oxygen has
2s and 2p orbitals and hydrogen 1s, each a sum of three Gaussians (STO-3G). Energies are in eV.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

BOHR = 0.529177  # in Angstrom, as are these:
SPACING, JITTER, CLASH, CUT = 3.104, 0.2, 1.9, 5.3
HYDROGENS = 0.9572 * np.array([[0.7907, 0.6122, 0], [-0.7907, 0.6122, 0]])
WOLFSBERG = 1.75  # H_ij = WOLFSBERG S_ij (H_ii + H_jj) / 2

# By orbital of a molecule: s, px, py, pz, and the two hydrogens.
ENERGIES = np.array([-32.3, -14.8, -14.8, -14.8, -13.6, -13.6])
AXES = np.eye(6, 3, -1) * (np.arange(6) < 4)[:, None]
EXPONENTS = np.array(
    4 * [2.275**2 * np.array([0.994203, 0.231031, 0.0751386])]
    + 2 * [1.3**2 * np.array([2.227661, 0.405771, 0.109818])]
)
CONTRACTIONS = np.array(
    [[-0.0999672, 0.399513, 0.700115]]
    + 3 * [[0.155916, 0.607684, 0.391957]]
    + 2 * [[0.154329, 0.535328, 0.444635]]
)


def positions(side: int) -> np.ndarray:
    """Return the centre of each orbital. Molecules are turned again while their hydrogens clash."""
    rng, box = np.random.default_rng(0), SPACING * side
    oxygens = SPACING * np.indices((side,) * 3).reshape(3, -1).T
    oxygens += rng.uniform(-JITTER, JITTER, oxygens.shape)
    centres, turning = np.repeat(oxygens[:, None], 6, axis=1), np.arange(side**3)
    for _ in range(30):
        turns = Rotation.random(len(turning), random_state=rng).as_matrix()
        centres[turning, 4:] = oxygens[turning, None] + HYDROGENS @ turns
        tree = cKDTree(centres[:, 4:].reshape(-1, 3) % box, boxsize=box)
        first, second = tree.query_pairs(CLASH, output_type="ndarray").T // 2
        if not len(turning := np.unique(first[first != second])):
            break
    return centres.reshape(-1, 3) % box


def overlaps(first: np.ndarray, second: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the overlaps of pairs of orbitals of these kinds, whose `distance` is in Bohr."""
    is_p = AXES.any(axis=1)
    weights = (
        CONTRACTIONS * (2 * EXPONENTS / np.pi) ** 0.75 * (4 * EXPONENTS) ** (is_p[:, None] / 2)
    )
    along = [(AXES[kind] * distance).sum(axis=1) for kind in (first, second)]
    total, square = np.zeros(len(first)), (distance**2).sum(axis=1)
    for i, j in product(range(3), repeat=2):
        a, b = EXPONENTS[first, i], EXPONENTS[second, j]
        gaussian = (np.pi / (a + b)) ** 1.5 * np.exp(-a * b / (a + b) * square)
        left = np.where(is_p[first], b / (a + b) * along[0], 1)
        right = np.where(is_p[second], -a / (a + b) * along[1], 1)
        parallel = is_p[first] * (first == second) / (2 * (a + b))
        total += weights[first, i] * weights[second, j] * gaussian * (left * right + parallel)
    return total


def water(side: int) -> tuple[sparse.csr_matrix, sparse.csr_matrix, int]:
    """Return H, S and the number of filled states for side^3 molecules, of six orbitals each."""
    centres, box = positions(side), SPACING * side
    i, j = cKDTree(centres, boxsize=box).query_pairs(CUT, output_type="ndarray").T
    distance = (centres[j] - centres[i] + box / 2) % box - box / 2
    values, n = overlaps(i % 6, j % 6, distance / BOHR), len(centres)
    kept = abs(values) > 1e-7
    upper = sparse.csr_matrix((values[kept], (i[kept], j[kept])), (n, n))
    between, onsite = upper + upper.T, sparse.diags(np.tile(ENERGIES, side**3))
    H = WOLFSBERG / 2 * (onsite @ between + between @ onsite) + onsite
    return sparse.csr_matrix(H), sparse.csr_matrix(between + sparse.identity(n)), 4 * side**3
