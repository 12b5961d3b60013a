#!/bin/bash
# One allocation under mpirun, with a rank for each CPU. Add your batch system's directives here.
#   sbatch --ntasks=64 --time=04:00:00 cluster/mpirun.sh study.toml --out study.zarr

exec mpirun sdde run "$@" --allocation
