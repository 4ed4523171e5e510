#!/usr/bin/env bash
# Runs cargo-mutants (`cargo install cargo-mutants`) over the protocol and the gate. It takes about
# an hour and a half, and needs the right to SCHED_FIFO. Arguments go to cargo-mutants.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

answer_help "$@"
cd "$root"
cargo mutants --version >/dev/null 2>&1 || die "needs cargo-mutants: cargo install cargo-mutants"
chrt --fifo 99 true 2>/dev/null || die "needs the right to SCHED_FIFO priority 99: see docs/machine.md"

# A mutant is built once and run once, so a quick build matters more than quick code.
export CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false RUST_BACKTRACE=0
export PROPTEST_MAX_SHRINK_ITERS=0
mutants=(cargo mutants --package left-rs --exclude-re 'fmt::Debug' "$@")
status=0
# A mutant can spin for ever, so the protocol's run has no real-time rights, and skips what needs them.
no_rights=(env -u CI prlimit --rtprio=0)
((EUID != 0)) || no_rights+=(setpriv --bounding-set=-sys_nice --inh-caps=-sys_nice)
"${no_rights[@]}" "${mutants[@]}" --output target/mutants-protocol --file 'left_rs/src/protocol/**/*.rs' \
    --timeout 10 --cargo-arg=--lib -- -- --skip stress || status=$?
CI=true "${mutants[@]}" --output target/mutants-gate --file 'left_rs/src/preemption/*.rs' \
    --timeout 20 --cargo-arg=--test=library -- -- gate:: hot_path:: lending:: loans || status=$?
exit "$status"
