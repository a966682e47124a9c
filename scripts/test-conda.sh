#!/bin/bash
# Run the tests in the environment of environment.yml: the active one if this checkout is installed
# in it, or else .venv-conda, which is made if it is missing. Options are passed on to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

# Whether the environment at this path has the checkout installed. -I keeps Python from finding it
# in the current folder.
has_checkout() {
    local found
    found=$("$1/bin/python" -I -c 'import parerg; print(parerg.__path__[0])' 2>/dev/null) &&
        [[ $found -ef parerg ]]
}

prefix=${CONDA_PREFIX:-}
in_prefix=()
if [[ -z $prefix ]] || ! has_checkout "$prefix"; then
    prefix=$PWD/.venv-conda
    conda=$(type -P micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}" | head -n 1 || true)
    if [[ -z $conda ]]; then
        echo "This needs micromamba, mamba or conda: see docs/install.md." >&2
        exit 1
    fi
    if ! has_checkout "$prefix" || ! cmp -s environment.yml "$prefix/environment.yml"; then
        echo "Making $prefix from environment.yml"
        rm -rf "$prefix"
        "$conda" env create --yes --quiet --prefix "$prefix" --file environment.yml
        cp environment.yml "$prefix"
    fi
    in_prefix=("$conda" run --prefix "$prefix")
    [[ $conda != */conda ]] || in_prefix+=(--no-capture-output)
fi

# Compile the C files again, in case they have changed.
"${in_prefix[@]}" "$prefix/bin/python" -m pip install --quiet --no-deps --editable .
"${in_prefix[@]}" scripts/test.sh "$prefix" "not slow" 600 "$@"
