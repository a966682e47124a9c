#!/bin/bash
# Install parerg in a new venv outside the checkout, and run the main job there under mpirun.
#
#   check-install.sh wheel      a wheel, built from an sdist of the work tree
#   check-install.sh git        pip install git+file://..., which takes the last commit
set -euo pipefail
cd "$(dirname "$0")/.."
. scripts/mpi.sh
root=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

case ${1:-} in
    wheel)
        .venv/bin/python -m build --outdir "$work/dist" >"$work/log" 2>&1 || { cat "$work/log" && exit 1; }
        source=$(echo "$work"/dist/*.whl)
        ;;
    git) source=git+file://$root ;;
    *) echo "usage: check-install.sh wheel | git" >&2 && exit 2 ;;
esac

cd "$work"
unset PYTHONPATH
/usr/bin/python3 -m venv --system-site-packages venv
venv/bin/python -m pip install --quiet "$source"
tube=$root/data/nanotube
for method in poles folded; do # each has a compiled library of its own
    timeout 600 mpirun -n 2 venv/bin/parerg solve "$tube/H.mtx.gz" --overlap "$tube/S.mtx.gz" \
        --electrons 860 --method $method --output $method.h5 --json --quiet </dev/null >result.json
    venv/bin/python "$root/scripts/compare.py" "$tube/reference.json" <result.json
done
venv/bin/parerg library prefix >/dev/null
sed -n '/^```c$/,/^```$/{/```/!p}' "$root/docs/library.md" >ring.c
mpicc ring.c -Iprefix/include -Lprefix/lib -lparerg -o ring
energy=$(timeout 600 mpirun -n 2 ./ring </dev/null)
grep -qF "prints: $energy */" ring.c || { echo "The manual's ring.c prints $energy" && exit 1; }
echo "The installation from $1 works"
