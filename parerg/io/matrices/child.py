"""Runs another library's reader in a child process, since a damaged file can end that process."""

import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from parerg.errors import InputError

REFUSED = 2  # the status with which a script says that its last line is a message for the user


def arrays_from(script: str, library: str, path: Path, *words: str) -> dict[str, np.ndarray]:
    """Run a script that lies beside this module on the file at `path`, and return its arrays.

    The script gets `words` and the path, and writes an .npz to its standard output. If it fails,
    the message blames the file and names the `library`.
    """
    program = [sys.executable, "-P", str(Path(__file__).with_name(script))]
    command = [*program, *words, os.path.abspath(path)]
    # Given MPI's variables, a library that is linked with it could take the child for a rank.
    ours = ("OMPI_", "PMI", "MPI_", "H5PY_ALWAYS")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    child = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, env=variables)
    if child.returncode or not child.stdout:
        said = child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:250]
        said = "".join(filter(str.isprintable, said))
        if child.returncode == REFUSED and said:
            raise InputError(said)
        cause = said if child.returncode >= 0 and said else "a crash"
        raise InputError(f"{library} cannot read it; is it damaged? ({cause})")
    with np.load(io.BytesIO(child.stdout)) as arrays:
        return dict(arrays)
