#!/bin/bash
# Time one problem on all of the job's ranks, then on half of them, and so on. If the job's time
# runs out, submit the same command again: it keeps the runs that are finished.
#
#   sbatch scaling.sbatch FOLDER --model cubic:60x60x60
#
# It takes whole nodes with all their memory. Set --ntasks-per-node to the cores of a node.
#
#SBATCH --job-name=parerg-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --threads-per-core=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00

# ---- Your site. Add --account and --partition to the lines above if it needs them.
# module load petsc slepc hdf5
parerg=parerg             # or the full path of .venv/bin/parerg
mpi=$("$parerg" doctor --srun-mpi) || exit  # pmix or pmi2; `srun --mpi=list` shows the choices
launch=(srun --mpi="$mpi" --cpu-bind=cores --distribution=block:block)
fewest_ranks=1            # enough for the problem to fit in memory
# ----

set -eu
folder=${1:?give a folder for this study, then the options of parerg solve}
shift
mkdir -p -- "$folder"
options=$(printf '%q ' "$@")
finished=("$folder"/ranks-*.json)
if [[ -e ${finished[0]} && $(<"$folder/options") != "$options" ]]; then
    echo "$folder holds a study with other options" >&2
    exit 2
fi
printf '%s\n' "$options" >"$folder/options"

# SLURM 23.02.0 to 23.02.4 leave SLURM_NTASKS unset, unless the job has asked for --ntasks.
all_ranks=${SLURM_NTASKS:-$((SLURM_JOB_NUM_NODES * ${SLURM_NTASKS_PER_NODE:-1}))}
per_node=$(((all_ranks + SLURM_JOB_NUM_NODES - 1) / SLURM_JOB_NUM_NODES))
results=()
for ((ranks = all_ranks; ranks >= fewest_ranks; ranks /= 2)); do
    result=$folder/ranks-$ranks.json
    if [[ ! -e $result ]]; then
        "${launch[@]}" --ntasks=$ranks --nodes=$(((ranks + per_node - 1) / per_node)) \
            "$parerg" solve --json "$@" >"$result.part"
        mv -- "$result.part" "$result"
    fi
    results=("$result" "${results[@]}")
done

python3 - "${results[@]}" <<'END' | tee -- "$folder/scaling.txt"
import json, sys

runs = [json.load(open(name)) for name in sys.argv[1:]]
work = runs[0]["ranks"] * runs[0]["seconds"]["solve"]
print("ranks     seconds  efficiency  method  band energy")
for run in runs:
    ranks, seconds = run["ranks"], run["seconds"]["solve"]
    print(f"{ranks:5} {seconds:11.2f} {work / ranks / seconds:11.2f} ", end=" ")
    print(f"{run['method']:7} {run['band_energy']}")
END
