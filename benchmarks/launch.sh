# Sourced with $module set: installs the peers, builds rex and runs that Python module.
set -euo pipefail

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rex
venv=$cache/benchmark-venv

if ! cmp -s "$here/requirements.txt" "$venv/requirements.txt"; then
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r "$here/requirements.txt" >&2
    cp "$here/requirements.txt" "$venv/requirements.txt"
fi

build=true
for argument in "$@"; do
    case $argument in --rex | --rex=* | --generate-only | -h | --help) build=false ;; esac
done
if $build; then
    export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$cache/target}
    cargo build --release --manifest-path "$here/../Cargo.toml"
    set -- --rex "$CARGO_TARGET_DIR/release/rex" "$@"
fi

PYTHONPATH=$here PYTHONPYCACHEPREFIX=$cache/pycache exec "$venv/bin/python" -m "$module" "$@"
