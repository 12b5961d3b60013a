#!/bin/bash
# A dask cluster of your own that outlives a run, here on loopback. Ctrl-C stops it.
#   cluster/scheduler.sh
#   sdde run study.toml --out study.zarr --scheduler-file scheduler.json    (in another terminal)

dask scheduler --host 127.0.0.1 --port 0 --dashboard-address 127.0.0.1:0 \
    --scheduler-file scheduler.json &
trap 'kill $!' EXIT
dask worker --host 127.0.0.1 --dashboard-address 127.0.0.1:0 --nworkers 2 --nthreads 1 \
    --scheduler-file scheduler.json
