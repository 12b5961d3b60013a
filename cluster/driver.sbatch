#!/bin/bash
# A small, long job that submits worker jobs, for sites that allow no long runs on a login node.
#   sbatch cluster/driver.sbatch study.toml --out study.zarr --cluster cluster/slurm.toml
#SBATCH --job-name=sdde-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=2G
#SBATCH --time=24:00:00

exec sdde run "$@"
