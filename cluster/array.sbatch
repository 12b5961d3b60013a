#!/bin/bash
# Independent jobs, each simulating its share. A last plain run fills any gaps and reduces.
#   array=$(sbatch --parsable cluster/array.sbatch study.toml --out study.zarr)
#   sbatch --dependency=afterany:$array cluster/one-node.sbatch study.toml --out study.zarr
# To submit part 3 of 4 again, or part 3 of an array that had another size:
#   sbatch --array=3 cluster/array.sbatch study.toml --out study.zarr
#   SDDE_PARTS=16 sbatch --array=3 cluster/array.sbatch study.toml --out study.zarr
#SBATCH --job-name=sdde-part
#SBATCH --array=1-4
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

# Slurm does not tell a task that is submitted again how large its first array was.
parts=$(sed -nE 's/^#SBATCH --array=([01])-([0-9]+).*/\2 - \1 + 1/p' "$0")
count=$SLURM_ARRAY_TASK_COUNT
first=${SLURM_ARRAY_TASK_MIN:-1}
last=${SLURM_ARRAY_TASK_MAX:-$count}
if ((count > 1 && first <= 1 && last - first + 1 == count)); then
    parts=$count    # a whole array
fi
parts=${SDDE_PARTS:-$((parts))}
if ((last > parts)); then
    echo "Error: task $last is not one of $parts parts. Set SDDE_PARTS to the array's size." >&2
    exit 2
fi

exec sdde run "$@" --part "$SLURM_ARRAY_TASK_ID/$parts"
