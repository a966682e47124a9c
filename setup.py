"""The C parts of the package. They use no Python API, and are loaded with ctypes."""

from glob import glob

from setuptools import Extension, setup

FAST = ["-O3", "-g0", "-ffp-contract=fast", "-Wno-psabi"]


def kernels(name: str, folder: str) -> Extension:
    """Return the shared library `name`, made from all C files of `folder`."""
    sources, headers = (sorted(glob(f"{folder}/*.{suffix}")) for suffix in "ch")
    return Extension(name, sources, depends=headers, extra_compile_args=FAST, libraries=["m"])


setup(
    ext_modules=[
        kernels("parerg.linalg._kernels", "parerg/linalg/c"),
        kernels("parerg.linalg.selinv._selinv", "parerg/linalg/selinv/c"),
        Extension("parerg.cli._watchdog", ["parerg/cli/watchdog.c"], extra_link_args=["-pthread"]),
    ]
)
