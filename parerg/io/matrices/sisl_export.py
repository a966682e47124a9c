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
    """The `couplings` in a file."""
    from sisl.io.siesta import hsxSileSiesta, tshsSileSiesta

    file = (hsxSileSiesta if kind == "HSX" else tshsSileSiesta)(path)
    H = file.read_hamiltonian()
    H.shift(file.read_fermi_level() or 0.0)  # sisl has subtracted E_F S.
    arrays = couplings(H)
    if kind != "HSX" or file.version > 0:  # Else sisl can only guess where the atoms are.
        atom = np.repeat(H.geometry.o2a(np.arange(H.no)), len(H) // H.no)
        arrays |= {"lattice": H.geometry.cell, "positions": H.geometry.xyz, "atom": atom}
    return arrays


def couplings(H: Any) -> dict[str, np.ndarray]:
    """The arrays of a `Cell` for each spin of a sisl Hamiltonian, and for its S."""
    if H.spin.is_nambu:
        raise ValueError("a superconducting (Nambu) Hamiltonian has no Fermi level to fill up to")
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
