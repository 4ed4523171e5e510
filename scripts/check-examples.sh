#!/usr/bin/env bash
# Runs each of the workspace's Rust examples. An example checks its own result. Then the command must
# accept the task set that control_loop records.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

no_arguments "$@"
install_packages jq
examples=$(executables '.target.kind == ["example"]' build --workspace --examples)
recorder=$(workspace_executable example control_loop)
command=$(workspace_executable bin left-rs)
make_scratch
take_cores
while IFS=$'\t' read -r name _ path; do
    heading "$name"
    limited "$path" </dev/null
done <<<"$examples"

heading "a recorded task set"
limited "$recorder" --record "$scratch/recorded.toml" >/dev/null
# On a noisy machine the recorded times may well be unschedulable, which is status 1.
"$command" analyze "$scratch/recorded.toml" || (($? == 1))
