#!/bin/bash
# One allocation on any number of nodes. Submit it from a folder that they all share.
#   sbatch cluster/srun.sbatch study.toml --out study.zarr
#SBATCH --job-name=sdde
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=2
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

exec srun --cpus-per-task="$SLURM_CPUS_PER_TASK" sdde run "$@" --allocation
