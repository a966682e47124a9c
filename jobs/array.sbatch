#!/bin/bash
# One job for each of some values. Task i puts value i, counted from 0, where {} stands.
#
#   sbatch --array=0-2 array.sbatch FOLDER "4096 16384 65536" --model chain:{}
#   sbatch --array=0-19 array.sbatch FOLDER "$(seq 20)" --model square:64x64 --disorder 1 --seed {}
#
# It takes a core for each rank, and the site's default memory for those. If `parerg solve
# --dry-run --ranks P` says that a rank needs more, add a line with --mem-per-cpu.
#
#SBATCH --job-name=parerg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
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
task=${SLURM_ARRAY_TASK_ID:?submit this script with sbatch --array}
list=${2:?give a folder, the values, then the options of parerg solve}
read -ra values <<<"${list//$'\n'/ }"
value=${values[task]:?there are fewer values than tasks}
folder=$1/$value
shift 2
[[ $* == *{}* ]] || { echo "no option holds {}, so all tasks would be the same" >&2 && exit 2; }
mkdir -p -- "$folder"

status=0
"${launch[@]}" "$parerg" solve --checkpoint="$folder/checkpoint" --output="$folder/result.h5" \
    "${@//'{}'/"$value"}" || status=$?
if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < max_requeues)); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task"  # one task's SLURM_JOB_ID names them all
fi
exit "$status"
