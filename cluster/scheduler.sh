#!/bin/bash
# A dask cluster of your own that outlives a run, here on loopback. Ctrl-C stops it.
#   cluster/scheduler.sh
#   sdde run study.toml --out study.zarr --scheduler-file scheduler.json    (in another terminal)
# It accepts only those who can read the key in scheduler.pem. sdde finds that beside scheduler.json.
set -e
umask 077
rm -f scheduler.json scheduler.pem
# dask imports modules from its scratch folder, so nobody else may write there.
scratch=$(mktemp -d)
export DASK_TEMPORARY_DIRECTORY=$scratch
trap 'set +e; rm -f scheduler.pem; kill $(jobs -p) 2>/dev/null; wait; rm -rf "$scratch"' EXIT
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 -subj /CN=sdde \
    -keyout - >scheduler.pem

export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'
options=(
    --host 127.0.0.1 --scheduler-file scheduler.json --no-dashboard --dashboard-address 127.0.0.1:0
    --protocol tls --tls-ca-file scheduler.pem --tls-cert scheduler.pem --tls-key scheduler.pem
)
dask scheduler "${options[@]}" --port 0 &
dask worker "${options[@]}" --nworkers 2 --nthreads 1
