"""Files in every format, written from the formats' descriptions and not by parerg's writers."""

import io
import itertools

import h5py
import numpy as np
from scipy import sparse
from scipy.io import savemat

from parerg.linalg.rows import Rows
from parerg.parallel.comm import even_cuts


def whole(rows):
    return sparse.vstack(rows.comm.allgather(rows.local)).toarray()


def divided(matrix, comm):
    start, stop = even_cuts(matrix.shape[0], comm.size)[comm.rank : comm.rank + 2]
    return Rows.from_local(sparse.csr_matrix(matrix)[start:stop], comm)


def general(n=7, is_complex=False, seed=0):
    """A matrix with no symmetry, whose entries survive printing with six decimals."""
    rng = np.random.default_rng(seed)
    filled = rng.random((n, n)) < 0.5
    filled[0] = filled[:, 0] = True
    parts = (2 * rng.integers(-99, 100, (2, n, n)) + 1) / 64 * filled
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def hermitian(n=7, is_complex=False, seed=0):
    A = general(n, is_complex, seed)
    return A + A.conj().T


def fixed(x):
    return f"{x:12.6f}"


def _values(values, number):
    parts = (part for x in values for part in ((x.real, x.imag) if np.iscomplexobj(x) else (x,)))
    return "".join(map(number, parts))


def market(A, number=fixed, symmetry="general", kept=lambda i, j: True):
    entries = [(i, j) for i, j in zip(*np.nonzero(A), strict=True) if kept(i, j)]
    field = "complex" if np.iscomplexobj(A) else "real"
    lines = [f"%%MatrixMarket matrix coordinate {field} {symmetry}", "% a remark"]
    lines.append(f"{len(A)} {len(A)} {len(entries)}")
    lines += [f"{i + 1} {j + 1} {_values([A[i, j]], number)}" for i, j in entries]
    return "\n".join(lines) + "\n"


def market_array(A, number=fixed, symmetry="general"):
    n, field = len(A), "complex" if np.iscomplexobj(A) else "real"
    top = {"general": -n, "skew-symmetric": 1}.get(symmetry, 0)
    lines = [f"%%MatrixMarket matrix array {field} {symmetry}", f"{n} {n}"]
    lines += [_values([A[i, j]], number) for j in range(n) for i in range(max(j + top, 0), n)]
    return "\n".join(lines) + "\n"


def pexsi_text(A, number=fixed, header="{n} {n} {nnz} 0"):
    C = sparse.csc_matrix(A)
    lines = [header.format(n=len(A), nnz=C.nnz)]
    lines += [" ".join(map(str, array + 1)) for array in (C.indptr, C.indices)]
    return "\n".join([*lines, _values(C.data, number)]) + "\n"


def dftb_square(A, number=fixed, more=()):
    lines = ["#      REAL   NALLORB   NKPOINT"]
    lines.append(f"{'F' if np.iscomplexobj(A) else 'T':>11}{len(A):10}{1 + len(more):10}")
    for k, matrix in enumerate([A, *more], 1):
        lines += ["#   IKPOINT", f"{k:11}", "# MATRIX"]
        lines += [_values(column, number) for column in matrix.T]
    return "\n".join(lines) + "\n"


def dftb_sparse(A, number=fixed, sizes=(4, 1, 2), images=()):
    """`images` are further blocks: the atom, the other atom, its cell and the values."""
    spans = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]
    atoms = range(len(sizes))
    blocks = [
        [(b, (0, 0, 0), A[spans[a], spans[b]]) for b in [a, *reversed(atoms[a + 1 :])]]
        + [image[1:] for image in images if image[0] == a]
        for a in atoms
    ]
    lines = ["#     NATOM", f"{len(sizes):11}", "#     IATOM    NNEIGH      NORB"]
    lines += [f"{a + 1:11}{len(blocks[a]):10}{sizes[a]:10}" for a in atoms]
    for a in atoms:
        for k, (b, cell, block) in enumerate(blocks[a]):
            lines.append("#    IATOM1    INEIGH   IATOM2F  ICELL(1)  ICELL(2)  ICELL(3)")
            lines += ["".join(f"{x:10}" for x in (a + 1, k, b + 1, *cell)), "# MATRIX"]
            lines += [_values(row, number) for row in np.atleast_2d(block)]
    return "\n".join(lines) + "\n"


def _hopping(R, m, n, value, number):
    return "".join(f"{x:5}" for x in (*R, m + 1, n + 1)) + _values([complex(value)], number)


def hr(blocks, number=fixed, degeneracies=None):
    """`blocks` maps a lattice vector to its matrix. Each is stored times its degeneracy."""
    W, degeneracies = len(next(iter(blocks.values()))), degeneracies or [1] * len(blocks)
    lines = [" written on  1Jan2020 at 12:00:00", f"{W:12}", f"{len(blocks):12}"]
    for k in range(0, len(blocks), 15):
        lines.append("".join(f"{d:5}" for d in degeneracies[k : k + 15]))
    for (R, block), d in zip(blocks.items(), degeneracies, strict=True):
        lines += [_hopping(R, m, n, d * block[m][n], number) for n in range(W) for m in range(W)]
    return "\n".join(lines) + "\n"


def hr_sparse(blocks, number=fixed):
    lines = [
        _hopping(R, m, n, block[m, n], number)
        for R, block in blocks.items()
        for m, n in zip(*np.nonzero(block), strict=True)
    ]
    W = len(next(iter(blocks.values())))
    return "\n".join(["! sparse", f"{len(lines)} ! lines", f"{W} ! orbitals", *lines]) + "\n"


def wsvec(blocks, images=lambda R, m, n: [(0, 0, 0)]):
    lines = ["## written on  1Jan2020 with use_ws_distance=.true."]
    for R, block in blocks.items():
        for m, n in np.ndindex(np.shape(block)):
            vectors = images(R, m, n)
            rows = [(*R, m + 1, n + 1), (len(vectors),), *vectors]
            lines += ["".join(f"{x:5}" for x in row) for row in rows]
    return "\n".join(lines) + "\n"


def tb(blocks, number=fixed, degeneracies=None, centres=None):
    W, degeneracies = len(next(iter(blocks.values()))), degeneracies or [1] * len(blocks)
    lines = [" written on  1Jan2020", "2.0 0.0 0.0", "1.0 3.0 0.0", "0.0 0.0 9.0"]
    lines += [f"{W:12}", f"{len(blocks):12}", "".join(f"{d:5}" for d in degeneracies)]
    places = [(m, n) for n in range(W) for m in range(W)]
    for (R, block), d in zip(blocks.items(), degeneracies, strict=True):
        lines += ["", "".join(f"{x:5}" for x in R)]
        lines += [_hopping((), m, n, d * block[m][n], number) for m, n in places]
    for R in blocks:
        lines += ["", "".join(f"{x:5}" for x in R)]
        for m, n in places:
            r = centres[m] if centres and m == n and not any(R) else [0.5] * 3
            lines.append(f"{m + 1:5}{n + 1:5}" + _values(np.array(r, complex), fixed))
    return "\n".join(lines) + "\n"


def abacus(blocks, number=fixed, new=False, matrix="H", spin=(1, 1), note=""):
    n = len(next(iter(blocks.values())))
    lines = ["STEP: 0", f"Matrix Dimension of {matrix}(R): {n}"]
    lines.append(f"Matrix number of {matrix}(R): {len(blocks)}")
    if new:
        lines = [" --- Ionic Step 1 ---", f" # print {matrix} matrix in real space {matrix}(R)"]
        lines += [f" {spin[1]} # number of spin directions", f" {spin[0]} # spin index"]
        lines += [f" {n} # number of localized basis", f" {len(blocks)} # number of R", ""]
        lines += [" lattice", " 2", " 1 0 0", " 0.5 1 0", " 0 0 4", " H He", " 1 1", " Direct"]
        lines += [" 0 0 0", " 0 0.5 0.25", note, " # the lattice vector (Rx, Ry, Rz)", ""]

    def value(x):
        parts = [number(part).strip() for part in (x.real, x.imag)]
        return " ({},{})".format(*parts) if np.iscomplexobj(x) else f" {parts[0]}"

    for R, block in blocks.items():
        C = sparse.csr_matrix(block)
        lines.append(" ".join(map(str, [*R, C.nnz])))
        for words in [map(value, C.data), *(map(" {}".format, x) for x in (C.indices, C.indptr))]:
            words = list(words) if C.nnz or new else []
            step = 6 if new else max(len(words), 1)
            lines += [" # CSR"] * new + [
                "".join(words[k : k + step]) for k in range(0, len(words), step)
            ]
    return "\n".join(lines) + "\n"


def dense_text(A, number=fixed, separator=" "):
    def value(x):
        if not np.iscomplexobj(x):
            return number(x).strip()
        imaginary = number(x.imag).strip()
        return f"({number(x.real).strip()}{'+' * (imaginary[0] not in '+-')}{imaginary}j)"

    return "".join(separator.join(map(value, row)) + "\n" for row in A)


def triplets(A, number=fixed, base=1):
    entries = zip(*np.nonzero(A), strict=True)
    return "".join(f"{i + base} {j + base} {_values([A[i, j]], number)}\n" for i, j in entries)


def cp2k_text(A):
    def number(x):
        digits, exponent = f"{abs(x):.13E}".replace(".", "").split("E")
        return f"{'-' if x < 0 else ''}0.{digits}E{int(exponent) + 1:+04}".rjust(23)

    entries = zip(*np.nonzero(A), strict=True)
    return "".join(f"{i + 1:8}{j + 1:8}{_values([A[i, j]], number)}\n" for i, j in entries)


def cp2k_binary(A):
    entries = zip(*np.nonzero(A), strict=True)
    return records(*([i + 1, j + 1, *A[i, j : j + 1].view("<i4")] for i, j in entries))


def npy(A):
    stream = io.BytesIO()
    np.save(stream, A)
    return stream.getvalue()


def mat(**variables):
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


def _atom_blocks(blocks, sizes, dtype):
    """`blocks` maps a lattice vector to its matrix, and `sizes` are the atoms' orbitals."""
    spans = [slice(a, b) for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]
    return {
        (*R, i, j): np.asarray(block[spans[i], spans[j]], dtype)
        for R, block in blocks.items()
        for i, j in np.ndindex(len(sizes), len(sizes))
        if block[spans[i], spans[j]].any()
    }


def hdf5(arrays):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.update(arrays)
    return stream.getvalue()


def deeptb(blocks, sizes, base=0, one_way=False, frames="0"):
    parts = _atom_blocks(blocks, sizes, "F" if np.iscomplexobj(blocks[0, 0, 0]) else "f")
    return hdf5(
        {
            f"{frame}/{i + base}_{j + base}_{a}_{b}_{c}": part
            for (a, b, c, i, j), part in parts.items()
            for frame in frames
            if not one_way or (i, a) <= (j, 0)
        }
    )


def siesta_nc(components, S, sizes):
    """Each of the `components` of H, in Ry, maps a lattice vector to its matrix, as S does."""
    n = sum(sizes)
    *H, overlap = (np.hstack([A[R] for R in S]) for A in (*components, S))
    row, column = np.nonzero(abs(overlap) + abs(np.array(H)).sum(axis=0))
    sparse = {"n_col": np.bincount(row, minlength=n), "list_col": column + 1, "isc_off": list(S)}
    sparse |= {"H": np.array(H)[:, row, column], "S": overlap[row, column]}
    settings = {"BZ": np.diag([4, 1, 1]), "BZ_displ": [0.5, 0, 0], "ElectronicTemperature": [0.01]}
    return hdf5(
        {f"SPARSE/{name}": array for name, array in sparse.items()}
        | {f"SETTINGS/{name}": array for name, array in settings.items()}
        | {"Ef": [-0.3], "Qtot": [4.0], "cell": 9 * np.eye(3), "lasto": np.cumsum(sizes)}
        | {"xa": np.outer(range(len(sizes)), [2.0, 0, 0])}
    )


def aims(*matrices):
    """rs_indices.out, and the values of each matrix. The orbital of a row is the one in cell R."""
    cells, n = list(matrices[0]), len(matrices[0][0, 0, 0])
    stacks = [np.vstack([np.tril(A[R]) for R in cells] + [np.zeros((n, n))]) for A in matrices]
    C = sparse.csr_matrix(abs(np.array(stacks)).sum(axis=0))
    filled = np.diff(C.indptr) > 0
    sections = {
        "cell_index": [*-np.array(cells), [999999999] * 3],
        "index_hamiltonian(1,:,:)": np.where(filled, C.indptr[:-1] + 1, 0).reshape(-1, n),
        "index_hamiltonian(2,:,:)": np.where(filled, C.indptr[1:], -1).reshape(-1, n),
        "column_index_hamiltonian": np.append(C.indices + 1, 0)[:, None],
    }
    lines = [f"n_hamiltonian_matrix_size: {C.nnz + 1}", f"n_cells_in_hamiltonian: {len(cells) + 1}"]
    lines.append(f"n_basis: {n}")
    for title, rows in sections.items():
        lines += [title, *("".join(f"{x:11}" for x in row) for row in rows)]
    values = ("".join(f"{x:24.16E}\n" for x in (*A[C.nonzero()], 0)) for A in stacks)
    return "\n".join(lines) + "\n", *values


def deeph(blocks, sizes, packed, dtype=None):
    parts, stream = _atom_blocks(blocks, sizes, dtype), io.BytesIO()
    with h5py.File(stream, "w") as file:
        if packed:
            file["atom_pairs"] = list(parts)
            file["chunk_shapes"] = [part.shape for part in parts.values()]
            file["chunk_boundaries"] = np.cumsum([0, *(part.size for part in parts.values())])
            file["entries"] = np.concatenate([part.ravel() for part in parts.values()])
        else:
            for (*R, i, j), part in parts.items():
                file[str([*R, i + 1, j + 1])] = part
    return stream.getvalue()


def in_three_cells(A):
    """Blocks whose sum is A."""
    return {(-1, 0, 0): np.tril(A, -1), (0, 0, 0): np.diag(np.diag(A)), (1, 0, 0): np.triu(A, 1)}


def _bytes(*pairs):
    return b"".join(np.asarray(array).astype(dtype).tobytes() for array, dtype in pairs)


def _scalar(A, order):
    return order + ("c16" if np.iscomplexobj(A) else "f8")


def elsi(A, word="<i8", electrons=6):
    C, unset = sparse.csc_matrix(A), -910910
    header = [170915, unset, np.iscomplexobj(A), len(A), electrons, C.nnz, *[unset] * 10]
    arrays = (C.indptr[:-1] + 1, word), (C.indices + 1, f"{word[0]}i4")
    return _bytes((header, word), *arrays, (C.data, _scalar(A, word[0])))


def pexsi_binary(A):
    C = sparse.csc_matrix(A)
    integers = [len(A), C.nnz, len(A) + 1, *C.indptr + 1, C.nnz, *C.indices + 1, C.nnz]
    return _bytes((integers, "<i4"), (C.data, _scalar(A, "<")))


def petsc(A, word=">i4"):
    C = sparse.csr_matrix(A)
    integers = [1211216, *A.shape, C.nnz, *np.diff(C.indptr), *C.indices]
    return _bytes((integers, word), (C.data, _scalar(A, ">")))


def petsc_dense(A):
    return _bytes(([1211216, *A.shape, -1], ">i4"), (A, _scalar(A, ">")))


def records(*contents):
    """Fortran records of integers."""
    return _bytes(*(([4 * len(row), *row, 4 * len(row)], "<i4") for row in contents))


def npz(A, form="csr", compressed=True):
    stream = io.BytesIO()
    sparse.save_npz(stream, sparse.coo_matrix(A).asformat(form), compressed)
    return stream.getvalue()


# Each takes a matrix, and a function that prints a number.
TEXT = {
    "coordinate": market,
    "array": market_array,
    "pexsi text": pexsi_text,
    "dftb square": dftb_square,
    "dftb sparse": dftb_sparse,
    "hr": lambda A, number=fixed: hr(in_three_cells(A), number, [2, 1, 2]),
    "hr sparse": lambda A, number=fixed: hr_sparse(in_three_cells(A), number),
    "tb": lambda A, number=fixed: tb(in_three_cells(A), number, [2, 1, 2]),
    "abacus": lambda A, number=fixed: abacus(in_three_cells(A), number),
    "abacus, new": lambda A, number=fixed: abacus(in_three_cells(A), number, new=True),
    "dense text": dense_text,
}
# These have no header, so they cannot tell a matrix of zeros, or that they were cut off.
HEADERLESS = {"triplets": triplets, "cp2k text": cp2k_text, "cp2k binary": cp2k_binary}
BINARY = {
    "npy": npy,
    "npy, Fortran's order": lambda A: npy(np.asfortranarray(A)),
    "elsi": elsi,
    "elsi, 4 bytes": lambda A: elsi(A, "<i4"),
    "elsi, big-endian": lambda A: elsi(A, ">i8"),
    "pexsi binary": pexsi_binary,
    "petsc": petsc,
    "petsc, 8 bytes": lambda A: petsc(A, ">i8"),
    "petsc dense": petsc_dense,
    "npz, stored": lambda A: npz(A, compressed=False),
    **{
        f"npz {form}": lambda A, form=form: npz(A, form)
        for form in ("csr", "csc", "coo", "bsr", "dia")
    },
}
ALL = TEXT | BINARY


def example(name):
    """The least symmetric matrix that the format can hold."""
    return hermitian() if name == "dftb sparse" else general(is_complex=True)
