#!/usr/bin/env bash
# Installs the committed project outside the checkout, from a wheel and from a git URL, and uses it.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

use_installed() {
    local name=$1 requirement=$2
    "${PYTHON:-python3}" -m venv "$name"
    # pip installs the project as a user would, and would fetch any dependency that uv left out.
    "${UV:-uv}" pip install --quiet --compile-bytecode --python "$name" -r source/pyproject.toml
    "$name/bin/pip" install --quiet "$requirement"
    "$name/bin/sdde" --version
    "$name/bin/sdde" run digital-option --out "$name résultats.zarr" | grep "Value of digital"
    "$name/bin/sdde" report "$name résultats.zarr" --out "$name report"
    grep --quiet digital "$name report/index.html"
    ls "$name"/lib/*/site-packages/{pipeline,sddecore}/py.typed
    "$name/bin/sdde" cluster-files --out "$name cluster"
    diff --recursive "$name cluster" source/cluster

    local status=0
    "$name/bin/sdde" status s3://bucket/out.zarr 2> missing-extra.txt || status=$?
    test "$status" = 2
    grep "pip install" missing-extra.txt
}

git clone --quiet "$checkout" source
"${PYTHON:-python3}" -m venv build
build/bin/pip wheel --quiet --no-deps --wheel-dir dist ./source
use_installed wheel dist/*.whl
use_installed git "git+file://$scratch/source"
echo "Both installs work."
