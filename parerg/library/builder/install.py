"""Compiles the three libraries in a temporary folder, and moves them into a prefix."""

import os
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from parerg.errors import InputError
from parerg.library.builder import elsi_sources, pexsi_sources, toolchain
from parerg.library.builder.declarations import NATIVE
from parerg.library.builder.packages import package_files

# The files of each library. libparerg holds the bridge, and so comes first.
SOURCES = {
    "parerg": ["bridge.c", "parerg.c", "parerg.f90"],
    "parerg_elsi": ["elsi.c", "elsi_stubs.c", "elsi.f90", "elsi_enabled.f90"],
    "parerg_pexsi": ["pexsi.c", "pexsi_stubs.c", "f_ppexsi_interface.f90"],
}
HEADERS = ["parerg.h", "elsi.h", "c_pexsi_interface.h"]
RECORD = "share/parerg/installed.txt"  # the files that a later installation may replace


class Built(NamedTuple):
    """The MPI of an installation, and whether it has the Fortran modules."""

    mpi: str
    fortran: bool


def install(prefix: Path, mpicc: str | None = None, mpifort: str | None = None) -> Built:
    """Build the libraries and put them in the absolute path `prefix`. Raises `ParergError`.

    The compilers are those on the path unless they are named. Without one for Fortran, the
    libraries serve C alone. Nothing in `prefix` changes unless all has compiled.
    """
    c = toolchain.find_compiler(mpicc, ["mpicc"])
    fortran = toolchain.find_compiler(mpifort, ["mpifort", "mpif90"])
    if c is None:
        raise InputError("there is no mpicc on the path: load your MPI's module, or give --mpicc")
    with TemporaryDirectory(prefix="parerg-library-") as name:
        work = Path(name)
        mpi = toolchain.common_mpi(c, work)
        _write_sources(work)
        for library in SOURCES:
            _compile(library, c, fortran, work, prefix)
        _publish(_staged(work, prefix), prefix)
    return Built(mpi, fortran is not None)


def _write_sources(work: Path) -> None:
    paths: dict[str, str | Path] = {
        "PYTHON": sys.executable,
        "LIBPYTHON": toolchain.python_library(),
        "PACKAGES": NATIVE.parents[2],
    }
    lines = [f"#define {name} {_c_string(path)}\n" for name, path in paths.items()]
    lines.append(f"#define ELSI_VERSION {elsi_sources.VERSION.replace('.', ', ')}\n")
    written = {"installation.h": "".join(lines)} | elsi_sources.sources() | pexsi_sources.sources()
    for name, text in written.items():
        (work / name).write_text(text)
    for path in NATIVE.iterdir():
        shutil.copyfile(path, work / path.name)


def _c_string(path: str | Path) -> str:
    """Return a C literal of the path. Every byte is escaped, so that none can mean anything."""
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(path)) + '"'


def _compile(library: str, c: str, fortran: str | None, work: Path, prefix: Path) -> None:
    objects = []
    for source in SOURCES[library]:
        if compiler := (c if source.endswith(".c") else fortran):
            objects.append(f"{source}.o")
            flags = ["-fPIC", f"-I{toolchain.python_headers()}"]
            toolchain.run([compiler, *flags, "-c", source, "-o", objects[-1]], work)
    name = f"lib{library}.so"
    needs = ["-ldl", "-lm"] if library == "parerg" else ["libparerg.so"]
    # A program records the library's soname. With the whole path in it, the program needs neither
    # an rpath nor LD_LIBRARY_PATH.
    soname = ["-Xlinker", "-soname", "-Xlinker", str(prefix / "lib" / name)]
    toolchain.run([fortran or c, "-shared", *soname, *objects, *needs, "-o", name], work)


def _staged(work: Path, prefix: Path) -> Path:
    """Return a folder that holds the files as the prefix is to hold them."""
    stage = work / "stage"
    files = {f"lib/{path.name}": path for path in work.glob("lib*.so")}
    files |= {f"include/{path.name}": path for path in work.glob("*.mod")}
    files |= {f"include/{name}": work / name for name in HEADERS}
    texts = package_files(prefix)
    for name in (*files, *texts):
        (stage / name).parent.mkdir(parents=True, exist_ok=True)
    for name, path in files.items():
        path.rename(stage / name)
    for name, text in texts.items():
        (stage / name).write_bytes(os.fsencode(text))
    (stage / "lib/libpexsi.so").symlink_to("libparerg_pexsi.so")  # ABACUS links -lpexsi.
    return stage


def _publish(stage: Path, prefix: Path) -> None:
    """Copy the files. Each replaces the old one by a rename, which leaves running jobs unharmed."""
    names = sorted(str(path.relative_to(stage)) for path in stage.rglob("*") if not path.is_dir())
    record = prefix / RECORD
    try:
        ours = record.read_text().splitlines() if record.exists() else []
        for name in names:
            if name not in ours and os.path.lexists(prefix / name):
                raise InputError(
                    f"{prefix / name} belongs to another package: give a prefix of its own"
                )
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text("".join(f"{name}\n" for name in sorted({*names, *ours})))
        for name in names:
            draft = prefix / f"{name}.new"
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            shutil.copy(stage / name, draft, follow_symlinks=False)
            draft.replace(prefix / name)
    except OSError as error:
        raise InputError(f"cannot install in {prefix}: {error.strerror}") from None
