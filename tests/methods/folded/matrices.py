"""Hamiltonians with the features that are hard for an energy renormalisation."""

import numpy as np
from scipy import sparse

from tests.reference import chain


def hops(n, periodic=False):
    """A line of n sites with hopping -1."""
    line = -sparse.eye(n, k=1) - periodic * sparse.eye(n, k=1 - n)
    return line + line.T


def lattice(*sizes, periodic=False, disorder=0.0, seed=0):
    """A hypercubic lattice with on-site noise."""
    H = hops(sizes[0], periodic)
    for size in sizes[1:]:
        H = sparse.kronsum(hops(size, periodic), H, "csr")
        H.eliminate_zeros()
    noise = disorder * (np.random.default_rng(seed).random(H.shape[0]) - 0.5)
    return sparse.csr_matrix(H + sparse.diags(noise))


def zigzag_ribbon(length, width):
    """Graphene as a brick wall: `width` zigzag chains of `length` atoms, with edge states."""
    x, y = np.divmod(np.arange(length * width), width)
    rung = np.flatnonzero((y < width - 1) & ((x + y) % 2 == 0))
    n = length * width
    bonds = sparse.eye(n, k=width) + sparse.coo_matrix(
        (np.ones(len(rung)), (rung, rung + 1)), (n, n)
    )
    return sparse.csr_matrix(-2.7 * (bonds + bonds.T))


def rhombi(cells):
    """A chain of rhombi. A third of its states form a flat band at 0, which the others touch."""
    half = sparse.kron(sparse.eye(cells), [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    half += sparse.kron(sparse.eye(cells, k=1), [[0, 0, 0], [1, 0, 0], [1, 0, 0]])
    return sparse.csr_matrix(half + half.T, dtype=float)


def sawtooth(cells):
    """A chain of triangles. Half of its states form a flat band at -2, below a gap."""
    root = np.sqrt(2)
    half = sparse.kron(sparse.eye(cells), [[0, root], [0, 0]])
    half += sparse.kron(
        sparse.eye(cells, k=1) + sparse.eye(cells, k=1 - cells), [[1, 0], [root, 0]]
    )
    return sparse.csr_matrix(half + half.T)


def dimerised(n, gap=0.6):
    """An insulator at half filling."""
    bonds = sparse.diags(-1.0 - gap / 2 * (np.arange(n - 1) % 2 == 0), 1)
    return sparse.csr_matrix(bonds + bonds.T)


def pieces(n):
    """Two wires, many equal dimers and lone sites."""
    dimers = sparse.kron(sparse.eye(n // 8), [[2, 0.3], [0.3, 2]])
    lone = sparse.diags(np.linspace(0.5, 3.5, n // 4))
    return sparse.block_diag([chain(n // 4, 0.4), dimers, lone, chain(n // 4)], format="csr")


def with_flux(H, seed=0):
    """Random phases on the hops."""
    upper = sparse.triu(H, 1).tocsr().astype(complex)
    upper.data *= np.exp(0.5j * np.random.default_rng(seed).normal(size=upper.nnz))
    return sparse.csr_matrix(upper + upper.conj().T + sparse.diags(H.diagonal()))


def overlap_of(H, strength=0.1):
    """An overlap on H's hops."""
    off = H - sparse.diags(H.diagonal())
    return sparse.csr_matrix(sparse.identity(H.shape[0]) - strength * off)


def shuffled(H, seed=0):
    order = np.random.default_rng(seed).permutation(H.shape[0])
    return H[order][:, order]


def kagome_ribbon(length, width):
    """A ring of corner-sharing triangles, with a flat band at 2 that touches the one below."""
    along, half = sparse.eye(length, k=1) + sparse.eye(length, k=1 - length), 0
    here = sparse.identity(length)
    bonds = [(here, 0, 0, 1), (here, 0, 0, 2), (here, 0, 1, 2)]
    for x, y, i, j in [*bonds, (along, 0, 1, 0), (here, 1, 2, 0), (along, -1, 1, 2)]:
        bond = sparse.coo_matrix(([-1.0], ([i], [j])), shape=(3, 3))
        half += sparse.kron(sparse.kron(x, sparse.eye(width, k=y), "csr"), bond, "csr")
    return sparse.csr_matrix(half + half.T)
