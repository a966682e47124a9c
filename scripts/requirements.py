"""Print all the requirements in pyproject.toml, in a form that makes pip leave Debian's alone.

Debian's PETSc and mpi4py are compiled against Debian's NumPy. Its parallel h5py is registered
under another name, so pip would hide it behind a serial one.
"""

import sys
import tomllib
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path


def from_debian(name: str) -> bool:
    """Whether `import name` loads a package of the system."""
    spec = find_spec(name)
    return spec is not None and not Path(spec.origin or "").is_relative_to(sys.prefix)


project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if not (requirement.startswith("h5py") and from_debian("h5py")):
            print(requirement)
for name in filter(from_debian, ("numpy", "scipy", "mpi4py", "matplotlib")):
    print(f"{name}=={version(name)}")
