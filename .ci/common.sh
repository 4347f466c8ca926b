# Sourced by the checks that build pyda and try it outside the checkout. Moves to a scratch folder.
set -euo pipefail
checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
scratch=$(cd "$(mktemp -d)" && pwd -P)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1

section() { printf '\n== %s\n' "$*"; }
fail() { echo "$*" >&2; exit 1; }

# new_environment PYTHON FOLDER. pip reads dependency groups from version 25.1.
new_environment() {
    "$1" -m venv "$2"
    "$2/bin/pip" install --quiet "pip>=25.1"
}
