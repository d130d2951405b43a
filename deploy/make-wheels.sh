#!/bin/sh
# On a machine with a package index: makes a folder from which Loopwright installs without one.
set -eu

if [ $# -lt 1 ] || [ "${1#-}" != "$1" ]; then
    echo "usage: [PYTHON=python3] [EXTRAS=cluster] $0 NEW_FOLDER [options of pip download]" >&2
    exit 2
fi
folder=$1
shift
if [ -e "$folder" ]; then
    echo "$folder exists; name a new folder, so that no older wheel is taken along" >&2
    exit 2
fi
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
pip() { "$work/venv/bin/python" -m pip --disable-pip-version-check --quiet "$@"; }

"${PYTHON:-python3}" -m venv "$work/venv"
pip wheel --no-deps --wheel-dir "$work" "$root"
wheel=$(echo "$work"/loopwright-*.whl)
# With pip itself, which the Python of a plant's machine may lack.
pip download --only-binary :all: --constraint "$root/constraints.txt" --dest "$work/out" \
    "$@" "$wheel${EXTRAS:+[$EXTRAS]}" pip
for file in backup.py install.sh loops.csv loopwright.service plant.toml; do
    cp "$root/deploy/$file" "$work/out"
done
(cd "$work/out" && sha256sum -- * >../SHA256SUMS && mv ../SHA256SUMS .)
mkdir -p "$(dirname "$folder")"
mv "$work/out" "$folder"
echo "Copy $folder to the plant's machine, and run its install.sh there."
