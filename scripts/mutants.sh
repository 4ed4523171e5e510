#!/usr/bin/env bash
# Runs cargo-mutants (`cargo install cargo-mutants`) over the protocol and the gate. It takes about
# half an hour, and needs the right to SCHED_FIFO. Arguments go to cargo-mutants.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

case ${1:-} in -h | --help) usage && exit ;; esac
cd "$root"

# A mutant is built once and run once, so a quick build matters more than quick code.
export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false RUST_BACKTRACE=0 CI=true
export PROPTEST_MAX_SHRINK_ITERS=0
mutants=(cargo mutants --package left-rs --exclude-re 'fmt::Debug' "$@")
status=0
# A mutant can spin for ever, so the protocol's run takes no real-time priority.
"${mutants[@]}" --output target/mutants-protocol --file 'left_rs/src/protocol/*.rs' \
    --timeout 10 --cargo-arg=--lib -- -- \
    --skip real_time --skip rule_9 --skip arrival_blocking --skip machine --skip stress || status=$?
"${mutants[@]}" --output target/mutants-gate --file left_rs/src/task/gate.rs \
    --timeout 20 --cargo-arg=--test=library -- -- gate:: hot_path:: || status=$?
exit "$status"
