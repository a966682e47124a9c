#!/bin/bash
# Install what is missing of Debian's PETSc, SLEPc, Open MPI and parallel h5py, and make a venv
# in which this checkout is installed. Running it again does only what is needed.
#
#   setup.sh [real | complex | int64 | pypi]      makes .venv, .venv-complex, ...
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/debian.sh

stack=${1:-real}
venv=.venv-$stack
case $stack in
    real) venv=.venv build=real folder='[0-9].*/*-real' ;;
    complex) build=complex folder='[0-9].*/*-complex' ;;
    int64) build=64-real folder='64-*/*-real' ;;
    pypi) ;;
    *) echo "usage: setup.sh [real | complex | int64 | pypi]" >&2 && exit 2 ;;
esac

if [[ $stack == pypi ]]; then
    "$venv/bin/python" -c 'import slepc4py' 2>/dev/null || scripts/build-petsc.sh "$venv"
else
    # g++ builds pymetis where PyPI has no wheel of it, as on aarch64.
    need_packages gcc g++ libc6-dev python3-dev python3-venv openmpi-bin libopenblas0-pthread \
        gfortran libopenmpi-dev cmake make pkg-config \
        python3-{petsc4py,slepc4py}-"$build" python3-{mpi4py,h5py-mpi,scipy,matplotlib}
    if [[ ! -x $venv/bin/pip || ! -x $venv/bin/python ]]; then
        # Debian's packages serve Debian's Python, which need not be the first on PATH.
        echo "Making $venv from /usr/bin/python3"
        /usr/bin/python3 -m venv --system-site-packages "$venv"
    fi
    # These folders are on no search path unless the large -dev packages are installed.
    site=$("$venv/bin/python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
    ls -d /usr/lib/{petscdir/petsc,slepcdir/slepc}$folder/lib/python3/dist-packages \
        >"$site/debian-petsc.pth"
fi

# changed STAMP FILE...: whether these files, or the checkout's place, differ from STAMP's record.
changed() {
    stamp=$venv/$1
    digest=$({ pwd -P && sha256sum "${@:2}"; } | sha256sum)
    [[ $digest != "$(cat "$stamp" 2>/dev/null)" ]]
}
pip=("$venv/bin/python" -m pip install --quiet)

if changed required pyproject.toml scripts/requirements.py; then
    echo "Installing parerg's Python packages into $venv"
    "$venv/bin/python" scripts/requirements.py >"$venv/requirements.txt"
    "${pip[@]}" --requirement "$venv/requirements.txt"
    echo "$digest" >"$stamp"
fi

mapfile -t sources < <(find parerg/{linalg,cli} -name '*.[ch]' | sort)
if changed installed pyproject.toml setup.py "${sources[@]}" ||
    ! ls parerg/linalg/{,selinv/}_*.so parerg/cli/_watchdog*.so "$venv/bin/parerg" &>/dev/null; then
    echo "Installing parerg into $venv, and compiling its C files"
    "${pip[@]}" --no-deps --editable .
    echo "$digest" >"$stamp"
    echo "Ready: $venv/bin/parerg"
fi
