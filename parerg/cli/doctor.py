"""`parerg doctor`: describe the installation, and explain the usual faults."""

import argparse
import ctypes
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module, metadata
from importlib.util import find_spec

from parerg.cli.failure import launcher_fault
from parerg.cli.report import as_json, counted
from parerg.errors import ParergError
from parerg.parallel.launch import launcher, srun_mpi_type
from parerg.parallel.speed import dgemm_rate

HELP = "check the installation; run it alone, or under the launcher that you use"

# One core gives 2 to 4 Gflop/s with the reference BLAS, and 15 or more with a tuned one.
_SLOW_BLAS = 6.0
# The oldest versions on which the tests have run. pyproject.toml asks pip for the same.
FLOORS = {
    "numpy": "1.24",
    "scipy": "1.10",
    "mpi4py": "3.1",
    "h5py": "3.7",
    "pymetis": "2025.2.1",
    "threadpoolctl": "3.1",
    "tqdm": "4.64",
    "petsc4py": "3.18",
    "slepc4py": "3.18",
}
OPTIONAL_FLOORS = {"matplotlib": "3.6", "sisl": "0.16", "ase": "3.23"}


@dataclass(frozen=True)
class Finding:
    """What was found. `state` is "ok", "warning" (parerg runs, but worse) or "fault"."""

    text: str
    state: str = "ok"
    advice: str = ""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the findings as JSON")
    parser.add_argument(
        "--srun-mpi", action="store_true", help="print only the type for srun --mpi=, and stop"
    )


def run(args: argparse.Namespace) -> int:
    if args.srun_mpi:
        import mpi4py

        mpi4py.rc.initialize = False  # Starting MPI is what may fail without the answer.
        print(_srun_type())
        return 0
    findings = {name: _examine(check, advice) for name, check, advice in _CHECKS}
    if launcher().rank != 0:
        return 0  # MPI may be what is broken, so the first process speaks for the job
    if args.json:
        print(as_json({name: asdict(finding) for name, finding in findings.items()}, indent=2))
    else:
        for name, finding in findings.items():
            print(f"{finding.state:8}{name:10}{finding.text}")
            if finding.advice:
                print(f"{'':18}{finding.advice}")
    return int(any(finding.state == "fault" for finding in findings.values()))


def _examine(check: Callable[[], Finding], advice: str) -> Finding:
    try:
        return check()
    except Exception as error:  # a broken installation can raise anything
        return Finding(f"{type(error).__name__}: {error}", "fault", advice)


def _python() -> Finding:
    names = ("parerg", "numpy", "scipy", "tqdm", "threadpoolctl")
    versions = ", ".join(f"{name} {import_module(name).__version__}" for name in names)
    return Finding(f"{sys.version.split()[0]} at {sys.executable}; {versions}")


def _versions() -> Finding:
    """Compare each package with its floor. One that is absent is left to the other checks."""
    for floors, state in ((FLOORS, "fault"), (OPTIONAL_FLOORS, "warning")):
        found = {name: version for name in floors if (version := _version(name))}
        if old := [name for name in found if _numbers(found[name]) < _numbers(floors[name])]:
            text = ", ".join(f"{name} {found[name]} is older than {floors[name]}" for name in old)
            wanted = " ".join(f"'{name}>={floors[name]}'" for name in old)
            return Finding(text, state, f"Install a newer one, as by pip install {wanted}.")
    return Finding("no package is older than parerg needs")


def _version(name: str) -> str | None:
    """Return a package's version. Debian's h5py, and a site's PETSc, may be unknown to pip."""
    if version := getattr(sys.modules.get(name), "__version__", None):
        return str(version)
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"[0-9]+", version)[:3]]


def _metis() -> Finding:
    """Order a path of three rows, through the calls that `poles` makes."""
    import pymetis

    pymetis.nested_dissection(pymetis.CSRAdjacency([0, 1, 3, 4], [1, 0, 2, 1]))
    return Finding(f"pymetis {_version('pymetis')}")


def _mpi_library() -> str:
    from mpi4py import MPI

    return " ".join(re.split("[,\n\0]", MPI.Get_library_version())[0].split())


def _srun_type() -> str:
    from mpi4py import MPI

    return srun_mpi_type(MPI.Get_library_version())


def _mpi() -> Finding:
    import mpi4py
    from mpi4py import MPI

    ranks = MPI.COMM_WORLD.size
    text = f"{_mpi_library()}, mpi4py {mpi4py.__version__}, {counted(ranks, 'rank')}"
    text += f"; for srun, --mpi={_srun_type()}"
    fault = launcher_fault(launcher(), ranks)
    return Finding(text, "fault", fault) if fault else Finding(text)


def _mpirun() -> Finding:
    if launcher().name:
        return Finding(f"started by {launcher().name}")
    path = shutil.which("mpirun") or shutil.which("mpiexec")
    if path is None:
        return Finding("no mpirun on PATH", "warning", "Several ranks need mpirun or srun.")
    # The copy of the environment leaves out what MPI has put into ours.
    answer = subprocess.run(
        [path, "--version"], capture_output=True, text=True, timeout=30, env=dict(os.environ)
    )
    banner = (answer.stdout + answer.stderr).strip()
    text = f"{path}: {banner.splitlines()[0] if banner else 'no version given'}"
    if answer.returncode:
        return Finding(text, "warning", "It fails when asked for its version.")
    # Open MPI's relatives start each other's programs, and so do MPICH's; the two do not mix.
    ours, theirs = (
        bool(re.search("Open ?(MPI|RTE)|Spectrum", name)) for name in (_mpi_library(), banner)
    )
    if ours == theirs:
        return Finding(text)
    advice = (
        f"It belongs to another MPI, and would start N separate copies. Use {_mpi_library()}'s."
    )
    return Finding(text, "warning", advice)


def _petsc() -> Finding:
    import numpy as np

    from parerg.parallel.runtime import MPI, PETSc, SLEPc

    petsc, slepc = (".".join(map(str, lib.Sys.getVersion())) for lib in (PETSc, SLEPc))
    text = (
        f"PETSc {petsc}, SLEPc {slepc}, {np.dtype(PETSc.ScalarType)} scalars, "
        f"{np.iinfo(PETSc.IntType).bits}-bit indices"
    )
    if PETSc.COMM_WORLD.size != MPI.COMM_WORLD.size:
        return Finding(text, "fault", "PETSc and mpi4py were built with different MPIs.")
    if np.dtype(PETSc.RealType) != np.float64:
        return Finding(text, "fault", "parerg needs a PETSc of double precision.")
    if not PETSc.Sys.hasExternalPackage("scalapack"):
        advice = "Without ScaLAPACK, --method dense diagonalises on one rank."
        return Finding(text, "warning", advice)
    return Finding(f"{text}, with ScaLAPACK")


def _kernels() -> Finding:
    for name in ("parerg.linalg._kernels", "parerg.linalg.selinv._selinv", "parerg.cli._watchdog"):
        spec = find_spec(name)
        if spec is None:
            raise ModuleNotFoundError(f"{name} is not compiled")
        ctypes.CDLL(spec.origin)
    try:
        import_module("parerg.linalg.kernels")
    except ParergError as error:
        return Finding("compiled, but they cannot call BLAS", "fault", str(error))
    return Finding("compiled")


def _hdf5() -> Finding:
    import h5py

    text = f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"
    if h5py.get_config().mpi:
        return Finding(f"{text}, parallel")
    advice = "Ranks will take turns to write, which is slow on many. Build h5py with HDF5_MPI=ON."
    return Finding(f"{text}, serial", "warning", advice)


def _blas() -> Finding:
    from threadpoolctl import threadpool_info

    rate = dgemm_rate()
    pools = {
        f"{pool['internal_api']} {pool['version']} (threads: {pool['num_threads']})"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    text = f"{', '.join(sorted(pools)) or 'unknown library'}; dgemm {rate:.0f} Gflop/s a thread"
    if rate >= _SLOW_BLAS:
        return Finding(text)
    advice = "This is slow. Use OpenBLAS (Debian: libopenblas0-pthread), MKL or BLIS."
    return Finding(text, "warning", advice)


def _extras() -> Finding:
    uses = {"matplotlib": "plots", "sisl": "SIESTA files", "ase": "CIF, named paths"}
    return Finding(
        "; ".join(
            f"{name} ({use}) is {'there' if find_spec(name) else 'absent'}"
            for name, use in uses.items()
        )
    )


_NO_MPI = "Load your site's MPI, then pip install mpi4py."
_NO_PETSC = (
    "On Debian: make setup. Elsewhere: set PETSC_DIR and SLEPC_DIR, and install the petsc4py and "
    "slepc4py of their version, as docs/install.md shows."
)
_CHECKS = (
    ("python", _python, "Install parerg again with pip."),
    ("mpi", _mpi, _NO_MPI),
    ("launcher", _mpirun, _NO_MPI),
    ("petsc", _petsc, _NO_PETSC),
    ("kernels", _kernels, "Install parerg again with pip or make setup; it needs a C compiler."),
    ("hdf5", _hdf5, "Install h5py (Debian: python3-h5py-mpi)."),
    ("blas", _blas, "Install SciPy and threadpoolctl."),
    ("metis", _metis, f"Install it by pip install 'pymetis>={FLOORS['pymetis']}'."),
    ("versions", _versions, "Install parerg again with pip."),
    ("extras", _extras, ""),
)
