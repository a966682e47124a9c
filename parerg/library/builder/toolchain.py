"""The MPI compilers and the Python library with which the libraries are built."""

import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path

from parerg.errors import InputError, ParergError

# Both print MPI's description of itself, which needs no MPI_Init.
_VERSION_IN_C = """#include <mpi.h>
#include <stdio.h>
int main(void) {
    static char text[MPI_MAX_LIBRARY_VERSION_STRING];
    int length;
    return MPI_Get_library_version(text, &length) || puts(text) < 0;
}
"""
_VERSION_IN_PYTHON = (
    "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "
    "print(MPI.Get_library_version())"
)


def find_compiler(given: str | None, usual: Sequence[str]) -> str | None:
    """Return the path of the compiler that is `given`, or of the first usual one, or None."""
    found = next(filter(None, map(shutil.which, [given] if given else usual)), None)
    if given and not found:
        raise InputError(f"there is no compiler {given}")
    return found and os.path.abspath(found)


def run(command: Sequence[str | Path], folder: Path) -> str:
    """Return what the command prints when it runs in `folder`. Raises `ParergError` if it fails."""
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ParergError(f"{command[0]} cannot run: {error.strerror}") from None
    if done.returncode:
        lines = [line.strip() for line in done.stderr.splitlines() if line.strip("- ")]
        causes = [line for line in lines if "error" in line.lower()][:2] or lines[:4]
        raise ParergError(f"{command[0]} has failed: {' '.join(causes)}")
    return done.stdout


def common_mpi(mpicc: str, folder: Path) -> str:
    """Return the name of the compiler's MPI. Raises `InputError` unless it is mpi4py's too."""
    (folder / "version.c").write_text(_VERSION_IN_C)
    run([mpicc, "version.c", "-o", "version"], folder)
    compilers, pythons = (
        " ".join(run(command, folder).strip().replace("\0", "").splitlines()[0].split())
        for command in ([str(folder / "version")], [sys.executable, "-c", _VERSION_IN_PYTHON])
    )
    compilers, pythons = compilers.split(",")[0], pythons.split(",")[0]
    if compilers != pythons:
        raise InputError(
            f"{mpicc} belongs to {compilers}, but mpi4py runs on {pythons}: the host program, "
            "mpi4py and PETSc must share one MPI, whose compiler --mpicc names"
        )
    return compilers


def python_headers() -> Path:
    """Return the folder of Python.h."""
    folder = Path(sysconfig.get_config_var("INCLUDEPY"))
    if not (folder / "Python.h").exists():
        raise InputError(f"there is no Python.h in {folder}: install python3-dev, or its like")
    return folder


def python_library() -> Path:
    """Return the shared library of this Python. Its program may well be linked statically."""
    name = f"libpython{sysconfig.get_config_var('LDVERSION')}.so"
    folders = [Path(sysconfig.get_config_var("LIBDIR")), Path(sys.base_prefix, "lib")]
    for path in (folder / f"{name}{version}" for folder in folders for version in (".1.0", "")):
        if path.exists():
            return path
    raise InputError(
        f"there is no {name} in {folders[0]}: use a Python that was built with --enable-shared"
    )
