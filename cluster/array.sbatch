#!/bin/bash
# Independent jobs, each simulating its share. A last plain run fills any gaps and reduces.
#   array=$(sbatch --parsable cluster/array.sbatch study.toml --out study.zarr)
#   sbatch --dependency=afterany:$array cluster/one-node.sbatch study.toml --out study.zarr
#SBATCH --job-name=sdde-part
#SBATCH --array=1-4
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

exec sdde run "$@" --part "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_COUNT"
