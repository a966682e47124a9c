#!/bin/bash
# One job on one node. If its time runs out, submit the same command again: it continues.
#
#   sbatch one-node.sbatch FOLDER H.mtx --electrons 860      any options of `parerg solve`
#
# It takes a core for each rank, and the site's default memory for those. If `parerg solve
# --dry-run --ranks P` says that a rank needs more, add a line with --mem-per-cpu.
#
#SBATCH --job-name=parerg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=16
#SBATCH --threads-per-core=1
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@300
#SBATCH --open-mode=append

# ---- Your site. Add --account and --partition to the lines above if it needs them.
# module load petsc slepc hdf5
parerg=parerg             # or the full path of .venv/bin/parerg
mpi=$("$parerg" doctor --srun-mpi) || exit  # pmix or pmi2; `srun --mpi=list` shows the choices
launch=(srun --mpi="$mpi" --cpu-bind=cores --distribution=block:block)
# ----

set -eu
folder=${1:?give a folder for this run, then the options of parerg solve}
shift
mkdir -p -- "$folder"
"${launch[@]}" "$parerg" solve --checkpoint="$folder/checkpoint" --output="$folder/result.h5" "$@"
