#!/bin/bash
# Run the chosen tests on one rank, two at a time, and the collective ones on 2 and 3 ranks too.
#
#   test.sh VENV MARKERS SECONDS [pytest options]      a test that lasts SECONDS has hung
set -euo pipefail
cd "$(dirname "$0")/.."
venv=$1 markers=$2 limit=$3
shift 3
. scripts/mpi.sh
# Ranks that outnumber the cores must not spin while they wait.
export OMPI_MCA_mpi_yield_when_idle=1
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=64

pytest=("$venv/bin/python" -m pytest -q -rfEs
    -o "faulthandler_timeout=$limit" -o faulthandler_exit_on_timeout=true "$@")
within=(timeout --foreground --kill-after 10 $((6 * limit)))
status=0
echo "== Tests on 1 rank"
"${within[@]}" "${pytest[@]}" -n 2 --dist loadfile -m "$markers" || status=1
for ranks in 2 3; do
    echo "== Collective tests on $ranks ranks"
    "${within[@]}" mpirun -n $ranks "${pytest[@]}" --color=no -m "collective and $markers" \
        </dev/null || status=1
done
exit $status
