#!/bin/bash
# A long job. Five minutes before its time is up it saves, and puts itself back in the queue.
#
#   sbatch many-nodes.sbatch FOLDER H.mtx --electrons 860      any options of `parerg solve`
#
# It takes whole nodes with all their memory. Set --ntasks-per-node to the cores of a node. Each
# rank is bound to a core, and consecutive ranks, of which parerg makes its teams, share a node.
#
#SBATCH --job-name=parerg
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# ---- Your site. Add --account and --partition to the lines above if it needs them.
# module load petsc slepc hdf5
parerg=parerg             # or the full path of .venv/bin/parerg
mpi=$("$parerg" doctor --srun-mpi) || exit  # pmix or pmi2; `srun --mpi=list` shows the choices
launch=(srun --mpi="$mpi" --cpu-bind=cores --distribution=block:block)
max_requeues=20
# ----

set -eu
folder=${1:?give a folder for this run, then the options of parerg solve}
shift
mkdir -p -- "$folder"

# TERM is not trapped: scancel must end this script before it can requeue the job.
status=0
"${launch[@]}" "$parerg" solve --checkpoint="$folder/checkpoint" --output="$folder/result.h5" "$@" ||
    status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < max_requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
