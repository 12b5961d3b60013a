#!/usr/bin/env bash
# Makes FOLDER/python, which runs Debian's Python for aarch64 under qemu, with our dependencies.
#   UV=uv tools/emulate_aarch64.sh FOLDER
# It needs Debian, and installs nothing outside FOLDER.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
rm -rf "$1"
mkdir -p "$1"
folder=$(cd "$1" && pwd)

# Downloads packages with all that they depend on, through an apt that has its own state.
unpack() {
    local architecture=$1 state=$folder/apt-$1
    shift
    mkdir -p "$state"/{lists,archives}/partial
    touch "$state/status"
    local apt=(
        apt-get -qq -o "APT::Architecture=$architecture" -o "APT::Architectures=$architecture"
        -o "Dir::State=$state" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state"
        -o "APT::Sandbox::User=$(id -un)"
    )
    "${apt[@]}" update || true # a source that we do not need may be out of reach
    "${apt[@]}" install --yes --download-only --no-install-recommends "$@"
    for package in "$state"/archives/*.deb; do
        dpkg --extract "$package" "$folder/$architecture"
    done
    rm -r "$state"
}

host=$(dpkg --print-architecture)
unpack arm64 python3 libstdc++6
unpack "$host" qemu-user-static
[ -e "$folder/arm64/lib" ] || ln -s usr/lib "$folder/arm64/lib"

# With -0, sys.executable is this script, so that child processes are emulated too.
cat >"$folder/python" <<SCRIPT
#!/bin/sh
export PYTHONHOME="$folder/arm64/usr" PYTHONPATH="$checkout:$folder/packages"
exec "$folder/$host/usr/bin/qemu-aarch64-static" -L "$folder/arm64" -cpu neoverse-n1 \\
    -0 "$folder/python" "$folder/arm64/usr/bin/python3" "\$@"
SCRIPT
chmod +x "$folder/python"

version=$("$folder/python" -c 'import sys; print(*sys.version_info[:2], sep=".")')
"${UV:-uv}" pip install --quiet --target "$folder/packages" --python "${PYTHON:-python3}" \
    --python-version "$version" --python-platform aarch64-manylinux_2_28 --compile-bytecode \
    "$checkout"
# Bytecode is the same on any processor, and compiling it under emulation is slow.
"${PYTHON:-python3}" -m compileall -qq "$folder/arm64/usr/lib/python$version" || true
