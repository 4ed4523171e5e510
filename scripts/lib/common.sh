# shellcheck shell=bash
# What every script starts with: strict mode, the workspace's folders, and a way to fail.

set -euo pipefail
shopt -s inherit_errexit

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
# shellcheck disable=SC2034 # For the scripts that source this one.
target=$(realpath -m "${CARGO_TARGET_DIR:-$root/target}")
script=$(realpath -- "$0")

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Prints the comment at the top of the running script.
usage() {
    sed -n '2,/^$/s/^# \{0,1\}//p' "$script"
}

# Ends the script with its usage if the first argument asks for that.
answer_help() {
    case ${1:-} in -h | --help) usage && exit ;; esac
}

# For a script that takes none but --help.
no_arguments() {
    answer_help "$@"
    [[ -z ${1:-} ]] || die "unknown argument '$1': see --help"
}

heading() {
    printf '\n== %s\n' "$*"
}

# Sets $scratch to a folder that any user can read, and that goes when the script ends.
make_scratch() {
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    umask 022
    chmod 755 "$scratch"
}

# code_block FILE LANGUAGE [NUMBER]
# Prints a Markdown file's first, or NUMBERth, fenced block in that language. Fails if there is none.
code_block() {
    awk -v opening="^\`\`\`$2(,|\$)" -v wanted="${3:-1}" '
        inside && /^```/ { exit }
        inside
        $0 ~ opening && ++seen == wanted { inside = 1 }
        END { exit !inside }' "$1"
}

# Takes the lock that keeps real-time tests apart, until the script ends.
take_cores() {
    local lock=${TMPDIR:-/tmp}/left-rs-tests.lock
    [[ -e $lock ]] || : >"$lock"
    exec 9<"$lock"
    flock --timeout 900 9 || die "another test has held $lock for 15 minutes"
}

# Runs a command that only a hang would keep for two minutes.
limited() {
    timeout --foreground --kill-after=5 120 "$@"
}
