#!/bin/bash
# One run under mpirun. Ctrl-C, TERM, HUP and USR1 save it, and the same command continues.
#
#   ./mpirun.sh FOLDER H.mtx --electrons 860      any options of `parerg solve`
#
# It can be given to sbatch too, on a site whose srun cannot start MPI programs. For several nodes,
# add --exclusive and --mem=0, and set --ntasks-per-node to the cores of a node.
#
#SBATCH --job-name=parerg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --open-mode=append

# ---- Your site.
# module load petsc slepc hdf5
parerg=parerg             # or the full path of .venv/bin/parerg
launch=(mpirun)
ranks=2                   # in a shell. A SLURM job runs as many as it has asked for.
layout=(--map-by core --bind-to core)  # in a SLURM job: consecutive ranks on neighbouring cores
# ----

set -eu
if [[ -n ${SLURM_JOB_ID:-} ]]; then
    # SLURM 23.02.0 to 23.02.4 leave SLURM_NTASKS unset, unless the job has asked for --ntasks.
    # SLURM_TASKS_PER_NODE, from which mpirun takes the size of each node, may then be wrong too.
    if [[ -z ${SLURM_NTASKS:-} && -n ${SLURM_NTASKS_PER_NODE:-} ]]; then
        ranks=$((SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE))
        export SLURM_TASKS_PER_NODE="$SLURM_NTASKS_PER_NODE(x$SLURM_JOB_NUM_NODES)"
    fi
    launch+=("${layout[@]}")
fi
launch+=(-n "${SLURM_NTASKS:-$ranks}")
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
