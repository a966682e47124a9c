"""The benchmarks' matrices, at half filling, with spectra that parerg did not compute.

A name is a model of `parerg solve`, or one of those in `problem`, and its size after a colon.
"""

from functools import reduce

import numpy as np
from scipy import linalg, sparse


def sizes_of(name: str) -> list[int]:
    """The numbers after the colon."""
    return [int(size) for size in name.split(":")[1].split("x")]


def line(n: int, periodic: bool = False) -> sparse.csr_matrix:
    """The bonds from each site to the next."""
    return sparse.csr_matrix(sparse.eye(n, k=1) + sparse.eye(n, k=1 - n) * periodic)


def cosines(n: int) -> np.ndarray:
    """Half the eigenvalues of an open line's bonds, taken in both directions."""
    return np.cos(np.pi * np.arange(1, n + 1) / (n + 1))


def lattice(sizes: list[int], periodic: bool = False) -> sparse.csr_matrix:
    """On-site energy 2 and hopping -1, with the last size running fastest."""
    bonds = reduce(sparse.kronsum, [line(size, periodic) for size in reversed(sizes)])
    return _clean(2 * sparse.identity(bonds.shape[0]) - bonds - bonds.T)


def honeycomb(length: int, across: sparse.spmatrix, along: sparse.spmatrix) -> sparse.csr_matrix:
    """Graphene of `length` rows of cells, with these bonds inside a row and between rows."""
    width = across.shape[0]
    cells = sparse.kron(sparse.identity(length), sparse.identity(width) + across)
    half = sparse.kron(
        _clean(cells + sparse.kron(along, sparse.identity(width))), [[0, -2.7], [0, 0]]
    )
    return _clean(half + half.conj().T)


def _clean(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    matrix = sparse.csr_matrix(matrix)
    matrix.eliminate_zeros()
    return matrix


def problem(name: str) -> tuple[sparse.csr_matrix, sparse.csr_matrix | None]:
    """H and S."""
    kind, sizes = name.split(":")[0], sizes_of(name)
    if kind in ("sheet", "ribbon"):  # periodic graphene; the ribbon has two zigzag edges
        return honeycomb(sizes[0], line(sizes[1], kind == "sheet"), line(sizes[0], True)), None
    if kind == "disordered-ring":
        noise = np.random.default_rng(0).uniform(-0.25, 0.25, np.prod(sizes))
        return _clean(lattice(sizes, periodic=True) + sparse.diags(noise)), None
    H = lattice(sizes)
    if kind == "shuffled":
        order = np.random.default_rng(0).permutation(H.shape[0])
        return H[order][:, order], None
    return H, _clean(1.2 * sparse.identity(H.shape[0]) - 0.1 * H) if kind == "overlap" else None


def spectrum(name: str) -> np.ndarray:
    """The ascending eigenvalues: closed forms, Bloch's theorem, or LAPACK on a band matrix."""
    kind, sizes = name.split(":")[0], sizes_of(name)
    if kind in ("sheet", "ribbon"):
        phases, across = (
            np.exp(2j * np.pi * np.arange(sizes[0]) / sizes[0]),
            line(sizes[1], kind == "sheet"),
        )
        hops = -2.7 * (np.eye(sizes[1]) * (1 + phases[:, None, None]) + across.toarray())
        upper = np.linalg.svd(hops, compute_uv=False).ravel()
        return np.sort(np.concatenate([-upper, upper]))
    if kind == "disordered-ring":
        H = problem(name)[0]
        order = sparse.csgraph.reverse_cuthill_mckee(H, symmetric_mode=True)
        lower = sparse.tril(H[order][:, order]).tocoo()
        band = np.zeros(((lower.row - lower.col).max() + 1, H.shape[0]))
        band[lower.row - lower.col, lower.col] = lower.data
        return linalg.eigvals_banded(band, lower=True)
    energies = 2 - 2 * reduce(np.add.outer, map(cosines, sizes)).ravel()
    return np.sort(energies / (1.2 - 0.1 * energies) if kind == "overlap" else energies)
