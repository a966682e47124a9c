"""The files by which pkg-config and CMake find the libraries, under the names that hosts seek."""

import re
from pathlib import Path
from typing import NamedTuple

from parerg import __version__
from parerg.library.builder import elsi_sources, pexsi_sources


class Package(NamedTuple):
    """A library, with its CMake package and targets, and the linker's flags by pkg-config name."""

    library: str
    version: str
    cmake: str
    targets: str
    pkg_config: dict[str, str]


PACKAGES = [
    Package("parerg", __version__, "parerg", "parerg::parerg", {"parerg": "-lparerg"}),
    # DFTB+ offers its PEXSI solver only if it finds a target elsi::pexsi, or a library with "pexsi"
    # in its name among those of pkg-config. SIESTA looks for ELPA unless there is an elsi::elpa.
    Package(
        "parerg_elsi",
        elsi_sources.VERSION,
        "elsi",
        "elsi::elsi elsi::pexsi elsi::elpa",
        {"parerg_elsi": "-lparerg_elsi", "elsi": "-lparerg_elsi -lparerg_pexsi"},
    ),
    Package(
        "parerg_pexsi",
        pexsi_sources.VERSION,
        "PEXSI",
        "PEXSI::PEXSI",
        {"parerg_pexsi": "-lparerg_pexsi", "pexsi": "-lparerg_pexsi"},
    ),
]

_PKG_CONFIG = """\
prefix={prefix}
libdir=${{prefix}}/lib
includedir=${{prefix}}/include

Name: {name}
Description: density matrices of sparse Hamiltonians, by parerg
Version: {version}
Libs: -L${{libdir}} {flags}
Cflags: -I${{includedir}}
"""

_CMAKE_CONFIG = """\
get_filename_component(_parerg_prefix "${{CMAKE_CURRENT_LIST_DIR}}/../../.." ABSOLUTE)
foreach(_parerg_target {targets})
  if(NOT TARGET ${{_parerg_target}})
    add_library(${{_parerg_target}} INTERFACE IMPORTED)
    set_target_properties(${{_parerg_target}} PROPERTIES
      INTERFACE_INCLUDE_DIRECTORIES "${{_parerg_prefix}}/include"
      INTERFACE_LINK_LIBRARIES "${{_parerg_prefix}}/lib/lib{library}.so")
  endif()
endforeach()
unset(_parerg_prefix)
"""

_CMAKE_VERSION = """\
set(PACKAGE_VERSION {version})
if(NOT PACKAGE_FIND_VERSION VERSION_GREATER PACKAGE_VERSION)
  set(PACKAGE_VERSION_COMPATIBLE TRUE)
endif()
if(PACKAGE_FIND_VERSION VERSION_EQUAL PACKAGE_VERSION)
  set(PACKAGE_VERSION_EXACT TRUE)
endif()
"""


def package_files(prefix: Path) -> dict[str, str]:
    """Return the text of each file, by its path below `prefix`."""
    escaped = re.sub(r"""([\s#"'\\$])""", r"\\\1", str(prefix))
    files = {}
    for package in PACKAGES:
        fields = package._asdict() | {"prefix": escaped}
        for name, flags in package.pkg_config.items():
            files[f"lib/pkgconfig/{name}.pc"] = _PKG_CONFIG.format(name=name, flags=flags, **fields)
        stem = f"lib/cmake/{package.cmake}/{package.cmake}Config"
        files[f"{stem}.cmake"] = _CMAKE_CONFIG.format(**fields)
        files[f"{stem}Version.cmake"] = _CMAKE_VERSION.format(**fields)
    return files
