"""From a sisl Hamiltonian to cells, and from rho back to a sisl DensityMatrix."""

import sys
from typing import Any

import numpy as np
from scipy import sparse

from parerg.errors import InputError
from parerg.io.matrices.sisl_export import couplings
from parerg.linalg.periodic import places
from parerg.models.cell import Cell


def is_hamiltonian(matrix: Any) -> bool:
    """sisl is not imported for the question: whoever has its objects has done so."""
    return "sisl" in sys.modules and isinstance(matrix, sys.modules["sisl"].Hamiltonian)


def cells_of(H: Any) -> tuple[list[Cell], Cell | None]:
    """H of each collinear spin, or of the spinors with spin as the fastest index; and S."""
    try:
        arrays = couplings(H)
    except ValueError as error:
        raise InputError(str(error)) from None

    def cell(name: str) -> Cell:
        parts = (arrays[f"{name}_{part}"] for part in ("shift", "row", "column", "value"))
        return Cell(len(H), *parts)

    spins = [cell(name) for name in ("H0", "H1") if f"{name}_value" in arrays]
    return spins, None if H.orthogonal else cell("S")


def density_matrix(H: Any, channels: list[sparse.csr_matrix], shifts: np.ndarray | None) -> Any:
    """The DensityMatrix with H's geometry, spin and overlap, from the whole rho of each channel.

    With `shifts`, each rho has a block for each of them.
    """
    if not is_hamiltonian(H):
        raise InputError(f"H must be a sisl Hamiltonian, not {type(H).__name__}")
    import sisl

    spins, S = cells_of(H)
    if len(channels) != len(spins) or channels[0].shape[0] != len(H):
        raise InputError("this result is not that of the sisl Hamiltonian H")
    # Every pair of orbitals that is coupled gets all its spin components.
    size, n = len(H) // H.no, H.no
    home = Cell(n, np.zeros((n, 3), int), np.arange(n), np.arange(n), np.zeros(n))
    coupled = [Cell(n, A.shift, A.row // size, A.column // size, A.value) for A in (*spins, S) if A]
    pairs = Cell.joined(n, [home, *coupled]).summed()
    values = np.array(
        [
            _at(
                rho,
                Cell(
                    len(H), pairs.shift, size * pairs.row + a, size * pairs.column + b, pairs.value
                ),
                shifts,
            )
            for rho in channels
            for a, b in np.ndindex(size, size)
        ]
    )
    if size == 2:
        values = np.linalg.pinv(_spin_components(H.spin.kind)) @ np.vstack(
            [values.real, values.imag]
        )
    column = H.geometry.sc_index(pairs.shift) * n + pairs.column
    parts = [sparse.csr_matrix((part, (pairs.row, column)), (n, H.no_s)) for part in values]
    overlap = None if H.orthogonal else H.tocsr(H.S_idx).real
    return sisl.DensityMatrix.fromsp(H.geometry, parts, overlap, spin=sisl.Spin(H.spin.kind))


def _at(rho: sparse.csr_matrix, wanted: Cell, shifts: np.ndarray | None) -> np.ndarray:
    """At Gamma, rho is the same for every image of an orbital."""
    block = 0 if shifts is None else places(shifts, wanted.shift)
    return np.asarray(rho[wanted.row, block * wanted.orbitals + wanted.column]).ravel()


def _spin_components(kind: int) -> np.ndarray:
    """Column c has the real and the imaginary parts of the 2 x 2 block that component c stands for.

    sisl is asked, since its versions differ in the signs.
    """
    import sisl

    atom = sisl.Geometry([0, 0, 0], sisl.Atom(1), sisl.Lattice(1, nsc=[1, 1, 1]))
    probe, blocks = sisl.DensityMatrix(atom, spin=sisl.Spin(kind), dtype=float), []
    for unit in np.eye(probe.shape[2]):
        probe[0, 0] = unit
        blocks.append(probe.Dk(format="array").ravel())
    return np.hstack([np.real(blocks), np.imag(blocks)]).T
