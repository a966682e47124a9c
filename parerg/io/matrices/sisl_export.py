"""A script: `sisl_export.py HSX|TSHS FILE` writes the couplings of H and S to standard output.

It imports nothing of parerg, which would start MPI.
"""

import io
import os
import sys
from typing import Any

import numpy as np
from scipy import sparse


def read(kind: str, path: str) -> dict[str, np.ndarray]:
    """Return the `couplings` and `atoms` in a file."""
    from sisl.io.siesta import hsxSileSiesta, tshsSileSiesta

    file = (hsxSileSiesta if kind == "HSX" else tshsSileSiesta)(path)
    H = file.read_hamiltonian()
    if H.spin.is_nambu:
        raise ValueError("a superconducting (Nambu) Hamiltonian is read only as a sisl object")
    H.shift(file.read_fermi_level() or 0.0)  # sisl has subtracted E_F S.
    arrays = couplings(H)
    if kind != "HSX" or file.version > 0:  # Else sisl can only guess where the atoms are.
        arrays |= atoms(H)
    if kind == "TSHS":  # It does not name the species, and sisl makes some up.
        del arrays["species"]
    return arrays


def atoms(H: Any) -> dict[str, np.ndarray]:
    """Return the lattice, positions and species of a sisl Hamiltonian, and each row's atom."""
    geometry = H.geometry
    return {
        "lattice": geometry.cell,
        "positions": geometry.xyz,
        "atom": np.repeat(geometry.o2a(np.arange(H.no)), len(H) // H.no),
        "species": np.array([atom.tag for atom in geometry.atoms.atom])[geometry.atoms.species],
    }


def couplings(H: Any) -> dict[str, np.ndarray]:
    """Return the arrays of a `Cell` for each spin of a sisl Hamiltonian, and for its S."""
    spins = [{"spin": 0}, {"spin": 1}] if H.spin.is_polarized else [{}]
    # At Gamma, "sc:" gives the blocks of all neighbouring cells side by side, with no phases.
    matrices = {f"H{k}": H.Hk(format="sc:csr", **spin) for k, spin in enumerate(spins)}
    if not H.orthogonal:
        matrices["S"] = H.Sk(format="sc:csr")
    else:
        matrices["S"] = sparse.eye(*matrices["H0"].shape, k=len(H) * H.geometry.sc_index([0, 0, 0]))
    arrays = {"orbitals": np.array(len(H)), "spin": np.array(not H.spin.is_unpolarized)}
    for name, matrix in matrices.items():
        matrix = matrix.tocoo()
        cell, column = np.divmod(matrix.col, len(H))
        parts = {"shift": H.geometry.sc_off[cell], "row": matrix.row, "column": column}
        arrays |= {f"{name}_{part}": array for part, array in parts.items()}
        arrays[f"{name}_value"] = matrix.data
    return arrays


if __name__ == "__main__":
    with os.fdopen(os.dup(1), "wb") as output:
        os.dup2(2, 1)  # What sisl prints must not mix with the arrays.
        packed = io.BytesIO()
        np.savez(packed, **read(*sys.argv[1:]))
        output.write(packed.getbuffer())
