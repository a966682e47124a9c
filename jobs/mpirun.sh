#!/bin/bash
# One run under mpirun. Ctrl-C, TERM, HUP and USR1 save it, and the same command continues.
#
#   ./mpirun.sh FOLDER H.mtx --electrons 860      any options of `parerg solve`
#
# It can be given to sbatch too, on a site whose srun cannot start MPI programs.
#SBATCH --job-name=parerg
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append

# ---- Your site.
# module load petsc slepc hdf5
parerg=parerg             # or the full path of .venv/bin/parerg
launch=(mpirun -n "${SLURM_NTASKS:-2}")
# ----

set -eu
folder=${1:?give a folder for this run, then the options of parerg solve}
shift
mkdir -p -- "$folder"

# After TERM or INT, mpirun gives its ranks about a second, but it passes USR1 on and waits. So it
# gets a process group of its own, out of Ctrl-C's reach, and hears only USR1.
set -m
"${launch[@]}" "$parerg" solve --checkpoint="$folder/checkpoint" --output="$folder/result.h5" "$@" \
    </dev/null &
launcher=$!
set +m
trap 'interrupted=1; kill -USR1 $launcher 2>/dev/null || true' USR1 TERM INT HUP

interrupted=1
while ((interrupted)); do  # a signal ends `wait` early
    interrupted=0 status=0
    wait $launcher || status=$?
done
exit "$status"
