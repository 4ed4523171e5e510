#!/usr/bin/env bash
# Runs each of the workspace's Rust examples. An example checks its own result.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

no_arguments "$@"
install_packages jq
examples=$(workspace_executables '.target.kind == ["example"] and (.profile.test | not)')
take_cores
while IFS=$'\t' read -r name _ path; do
    heading "$name"
    limited "$path" </dev/null
done <<<"$examples"
