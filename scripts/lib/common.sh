# shellcheck shell=bash
# What every script starts with: strict mode, the workspace's folders, and a way to fail.

set -euo pipefail
shopt -s inherit_errexit

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# shellcheck disable=SC2034 # For the scripts that source this one.
target=$(realpath -m "${CARGO_TARGET_DIR:-$root/target}")

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment at the top of the running script.
usage() {
    sed -n '2,/^$/s/^# \{0,1\}//p' "$root/scripts/${0##*/}"
}
