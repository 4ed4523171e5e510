#!/usr/bin/env bash
# In the PREEMPT_RT guest: runs the eight-core example under each protocol, smoke-tests the
# comparison, and kills the users of a shared resource. With --criterion it also smoke-tests the
# criterion benches, whose build takes a while.
# Emulation shows logic, not latency, so missed deadlines are expected and not checked.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

targets=(--bin left-rs-benches:compare) benches='compare --quick --json'
case ${1:-} in
-h | --help) usage && exit ;;
--criterion) targets+=(--bench left-rs-benches:access) benches+='; access --test >&2' ;;
?*) die "unknown argument '$1': see --help" ;;
esac

# Prints a command's standard output in the guest. Both streams share one terminal there, so
# standard error is kept for the end, and shown on failure.
in_guest() {
    local command="exec 2>/tmp/errors; trap 'cat /tmp/errors' EXIT; echo BEGIN; $1; echo END" output
    shift
    output=$("$root/scripts/rt-guest.sh" "$@" -- "$command") || die "the guest failed: $output"
    sed -e '1,/^BEGIN$/d' -e '/^END$/,$d' <<<"$output"
}

# The expansion is the guest's.
# shellcheck disable=SC2016
in_guest 'for p in left-rs msrp-ft checkpointing; do
        left-rs run eight-core.toml --protocol $p --duration 3s --fault-rate 0.5 --json || [ $? = 1 ]
    done' --cpus 8 --bin left-rs-harness:left-rs --file "$root/harness/tasksets/eight-core.toml" |
    jq --exit-status --slurp --compact-output '
        (.[] | {protocol, commits, faults_injected, faults_detected, faults_discarded,
            corrupt_commits, lost_updates, worst_rounds: ([.tasks[].worst_rounds] | max)}),
        (length == 3 and all(.realtime and .commits > 0 and .faults_injected > 0
            and .faults_injected == .faults_detected + .faults_discarded
            and .corrupt_commits == 0 and .lost_updates == 0 and .rounds_within_bound != false))'

in_guest "$benches" --cpus 3 "${targets[@]}" |
    jq --exit-status --compact-output '
        (.scenarios | keys),
        (.machine.preempt_rt and (.scenarios | length > 0 and all(.[][]; .p50_ns > 0)))'

# The pipe keeps the progress bar off the guest's terminal.
"$root/scripts/rt-guest.sh" --bin left-rs-benches:kill-soak -- \
    '{ kill-soak --kills 100 && kill-soak --kills 100 --pid-namespaces; } 2>&1 | cat'
