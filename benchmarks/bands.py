"""Bands of twisted bilayer graphene, beside SLEPc's shift-and-invert on MUMPS.

    python -m benchmarks.bands [--peer PYTHON]

H(k) is real at four points of the zone, and complex elsewhere. SLEPc takes a complex H(k) only if
PETSc is complex, so `--peer` may name another Python, whose slepc4py is. Times are processor
seconds on one rank. parerg's are those of the whole call, with its checks of the input and its
counts. SLEPc gets each H(k) ready made, keeps MUMPS' analysis, starts from the last point's
vectors, and stops at a residual that is no smaller than parerg's.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

MU = 0.8  # eV, beside the Dirac points
CASES = [(30, 12), (20, 100)]  # the twist's m of examples/twisted_bilayer.py, and the bands
# The complex points are as far apart as on a segment of 21 points.
PATHS = {
    "4 real points": [(0, 0, 0), (0.5, 0, 0), (0.5, 0.5, 0), (0, 0.5, 0)],
    "1 complex point": [(0.3, 0.1, 0)],
    "5 complex points": [(0.3 + 0.025 * step, 0.1, 0) for step in range(5)],
}
PEER_TOLERANCE = 1e-5  # of a residual, relative to the distance from MU


def by_slepc(files: list[Path], states: int) -> dict[str, Any] | None:
    """Return SLEPc's seconds and energies, or None if its PETSc cannot hold the matrices."""
    from petsc4py import PETSc
    from slepc4py import SLEPc

    matrices, energies = [sparse.load_npz(file) for file in files], []
    is_complex = np.iscomplexobj(matrices[0].data)
    if is_complex != np.iscomplexobj(PETSc.ScalarType()):
        return None
    began, first = time.process_time(), matrices[0]
    A = PETSc.Mat().createAIJ(first.shape, csr=(first.indptr, first.indices, first.data))
    solver = SLEPc.EPS().create()
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setDimensions(states)
    solver.setTolerances(PEER_TOLERANCE)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    transform = solver.getST()
    transform.setType("sinvert")
    transform.getKSP().setType("preonly")
    factor = transform.getKSP().getPC()
    factor.setType("lu" if is_complex else "cholesky")  # MUMPS has no Hermitian factor.
    factor.setFactorSolverType("mumps")
    # The matrices are shifted already, since a shifted copy would be analysed again.
    solver.setTarget(0.0)
    start, vector = A.createVecs()
    for H in matrices:
        A.setValuesCSR(H.indptr, H.indices, H.data)
        A.assemble()
        A.setOption(PETSc.Mat.Option.HERMITIAN, True)
        solver.setOperators(A)
        if energies:
            solver.setInitialSpace(start)
        solver.solve()
        energies.append(sorted(MU + solver.getEigenvalue(j).real for j in range(states)))
        start.set(0)
        for j in range(states):
            solver.getEigenvector(j, vector)
            start.axpy(1, vector)
    return {"seconds": time.process_time() - began, "energies": energies}


def peer(python: str, H: Any, path: list[Any], states: int) -> dict[str, Any] | None:
    """Return `by_slepc` from a process of that Python. Its files hold H(k) - MU."""
    with tempfile.TemporaryDirectory() as folder:
        site = np.arange(H.orbitals)
        places = np.append(H.row, site), np.append(H.column, site)
        for index, k in enumerate(path):
            values = np.append(H.value * np.exp(2j * np.pi * H.shift @ k), np.full(len(site), -MU))
            A = sparse.csr_matrix((np.real_if_close(values, 1e4), places))
            sparse.save_npz(Path(folder, f"{index}.npz"), A, compressed=False)
        # Another Python must not find this one's PETSc, nor take itself for a rank of its MPI.
        kept = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        command = [python, __file__, "--matrices", folder, "--states", str(states)]
        env = dict(os.environ) if python == sys.executable else kept
        return json.loads(
            subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE).stdout
        )


def missed_by_peer(ours: np.ndarray, theirs: np.ndarray) -> int:
    """Return how many of our energies SLEPc lacks. End the run if we lack one of its energies.

    Lanczos' method with one vector can overlook the copies of a degenerate eigenvalue.
    """
    left = list(ours)
    for energy in theirs[abs(theirs - MU) < abs(ours - MU).max() + 1e-6]:
        nearest = min(left, key=lambda own: abs(own - energy))
        if abs(nearest - energy) > 1e-6:
            sys.exit(f"SLEPc has the eigenvalue {energy}, and parerg has not")
        left.remove(nearest)
    if len(left) > len(ours) / 2:
        sys.exit("most of parerg's eigenvalues are not among SLEPc's")
    return len(left)


def compare(other: str | None) -> None:
    """Print a line for each case and path."""
    import runpy

    import parerg

    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "twisted_bilayer.py"))
    parerg.bands(example["couplings"](*example["atoms"](5)), path="G", mu=MU)  # loads the modules
    print("atoms  bands  path              parerg, s  SLEPc, s  ratio")
    for m, states in CASES:
        H = example["couplings"](*example["atoms"](m))
        for name, path in PATHS.items():
            python = other if other and "complex" in name else sys.executable
            theirs, began = peer(python, H, path, states), time.process_time()
            found = parerg.bands(H, path=path, points=2, states=states, mu=MU)
            ours = time.process_time() - began
            line = f"{H.orbitals:5}{states:7}  {name:18}{ours:9.2f}"
            if theirs is None:
                print(f"{line}  this PETSc has the other type of numbers", flush=True)
                continue
            missed = sum(map(missed_by_peer, found.energies, np.array(theirs["energies"])))
            line += f"{theirs['seconds']:10.2f}{theirs['seconds'] / ours:7.2f}"
            print(line + f"  SLEPc missed {missed} states" * bool(missed), flush=True)


def main() -> None:
    """Compare, or else be the peer."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", metavar="PYTHON", help="a Python with a complex slepc4py")
    parser.add_argument("--matrices", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--states", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.matrices is None:
        compare(args.peer)
    else:
        print(json.dumps(by_slepc(sorted(args.matrices.iterdir()), args.states)))


if __name__ == "__main__":
    main()
