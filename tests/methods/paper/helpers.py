"""Between NumPy arrays and distributed matrices, and the paper's formulas on arrays."""

import numpy as np
from scipy import sparse
from scipy.special import expit

from parerg.linalg.petsc.local import as_array
from parerg.linalg.petsc.matrix import Matrix
from parerg.parallel.comm import even_cuts
from parerg.parallel.runtime import PETSc


def noise(height, width, seed):
    """Normal random entries, complex where PETSc is."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, height, width))
    return real + 1j * imaginary if np.dtype(PETSc.ScalarType).kind == "c" else real


def spread(array, comm, dense=False):
    """An array that every rank holds, as a `Matrix`."""
    start, stop = even_cuts(len(array), comm.size)[comm.rank : comm.rank + 2]
    local = np.array(array[start:stop], PETSc.ScalarType, order="F")
    return Matrix.from_local(local if dense else sparse.csr_matrix(local), comm)


def whole(matrix):
    """A `Matrix` as an array on every rank."""
    return np.vstack(matrix.comm.allgather(as_array(matrix.local)))


def wire(n):
    """A disordered chain with second neighbours, whose hopping is complex where PETSc is."""
    A = 0.15 * np.triu(np.tril(noise(n, n, 0), 2))
    return A + A.conj().T + 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def function_of(H, function):
    energies, vectors = np.linalg.eigh(H)
    return (vectors * function(energies)) @ vectors.conj().T


def fermi_matrix(H, mu, beta):
    return function_of(H, lambda energy: expit(beta * (mu - energy)))


def window(H, mu, beta):
    """G / beta = rho (1 - rho)."""
    rho = fermi_matrix(H, mu, beta)
    return rho - rho @ rho
