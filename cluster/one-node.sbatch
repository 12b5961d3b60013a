#!/bin/bash
# One node, with a worker for each CPU. Submit it again to resume.
#   sbatch cluster/one-node.sbatch study.toml --out study.zarr
#SBATCH --job-name=sdde
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=1G
#SBATCH --time=04:00:00

exec sdde run "$@"
