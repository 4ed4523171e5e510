#!/usr/bin/env bash
# In the PREEMPT_RT guest: runs the eight-core example under each protocol, and smoke-tests the
# comparison. With --criterion it also smoke-tests the criterion benches, whose build takes a while.
# Emulation shows logic, not latency, so missed deadlines are expected and not checked.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

targets=(--bin left-rs-benches:compare) benches='compare --quick --json'
case ${1:-} in
-h | --help) usage && exit ;;
--criterion) targets+=(--bench left-rs-benches:access) benches+='; access --test >&2' ;;
?*) die "unknown argument '$1': see --help" ;;
esac

# Prints the JSON that a command prints in the guest, between marks that set it apart from the kernel's lines.
in_guest() {
    local command=$1
    shift
    "$root/scripts/rt-guest.sh" "$@" -- "echo BEGIN; $command; echo END" | tr -d '\r' |
        sed -n '/^BEGIN$/,/^END$/p' | grep -E '^ *["{}]|^ *\]'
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
        (.machine.preempt_rt and (.scenarios | length == 9 and all(.["left-rs"].p50_ns > 0)))'
