#!/bin/bash
# Build the current PETSc, SLEPc and their Python bindings from PyPI, in a venv of their own.
# This stack is for testing. It is compiled without optimisation, which shortens the build.
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/debian.sh
venv=${1:?usage: build-petsc.sh VENV}

need_packages gcc g++ make python3-venv python3-dev openmpi-bin libopenmpi-dev libopenblas-dev
[[ -x $venv/bin/pip ]] || /usr/bin/python3 -m venv "$venv"
PATH=$(realpath "$venv")/bin:$PATH
unset PETSC_DIR PETSC_ARCH SLEPC_DIR
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-x=0 --with-fortran-bindings=0 COPTFLAGS=-O0"

install() {
    echo "$(date +%T) pip install $*"
    "$venv/bin/python" -m pip install --quiet "$@"
}

install --upgrade pip setuptools wheel cython patchelf "numpy>=2"
install petsc
install --no-build-isolation slepc
CFLAGS="-O0 -g0" install --no-build-isolation petsc4py
CFLAGS="-O0 -g0" install --no-build-isolation slepc4py
