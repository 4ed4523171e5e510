#!/usr/bin/env bash
# Run as root: checks what a user without real-time rights gets. The workspace's tests must pass and
# report their skips, and the control_loop example must say that it runs best-effort.
#
# LEFT_RS_UPDATES sets the size of the stress tests.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

no_arguments "$@"
((EUID == 0)) || die "run this as root; an ordinary user gets the same from 'cargo test --workspace'"
install_packages jq util-linux

built=$(workspace_executables '.profile.test or .target.name == "control_loop"')

make_scratch
log=$scratch/log

# The command's tests need its binary and its examples, so a checkout that nobody cannot reach costs
# one capability, which has no bearing on scheduling.
capabilities=(--inh-caps=-all)
if ! setpriv --reuid=65534 --regid=65534 --clear-groups test -r "$root/Cargo.toml"; then
    capabilities=("--inh-caps=-all,+dac_override" --ambient-caps=+dac_override)
fi

# Runs a command as nobody, with no right to SCHED_FIFO and none of root's variables, CI among them.
as_user() {
    timeout --foreground --kill-after=5 900 prlimit --rtprio=0 --memlock=$((8 << 20)) \
        setpriv --reuid=65534 --regid=65534 --clear-groups "${capabilities[@]}" \
        env -i PATH=/usr/bin:/bin "LEFT_RS_UPDATES=${LEFT_RS_UPDATES:-50000}" "$@" </dev/null
}

# Runs a command with its output in $log, which is shown if it fails.
logged() {
    "$@" >"$log" 2>&1 || {
        cat "$log"
        die "failed: $*"
    }
}

check_example() {
    logged as_user "$@"
    cat "$log"
    grep -q '^Running best-effort' "$log" || die "the example did not say that it runs best-effort"
}

skips=0 example=''
while IFS=$'\t' read -r name folder path; do
    # The loom models take minutes, and ask the kernel for no rights.
    [[ $folder != */loom-tests ]] || continue
    # The user may be unable to enter the checkout, so a copy runs.
    copy=$scratch/${path##*/}
    install -m 755 "$path" "$copy"
    if [[ $path == */examples/control_loop* ]]; then
        example=$copy
        continue
    fi
    # As under cargo, relative paths start at the package.
    (cd "$folder" && logged as_user "$copy")
    count=$(grep -c 'SKIPPED .*: needs ' "$log" || true)
    skips=$((skips + count))
    echo "${folder##*/} $name: $(grep '^test result' "$log" | tail -n1); $count reported as skipped"
done <<<"$built"
((skips > 0)) || die "no test reported a skip, though none could use SCHED_FIFO"
[[ -n $example ]] || die "the control_loop example was not built"

cd "$scratch"
echo "--- control_loop as an ordinary user"
check_example "$example"

# The last CPU, so that an example that always takes the first shows.
cpu=$(sed -n 's/^Cpus_allowed_list:.*[^0-9]//p' /proc/self/status)
echo "--- control_loop as an ordinary user, on CPU $cpu alone"
check_example taskset -c "$cpu" "$example"
echo "--- control_loop as root, on CPU $cpu alone"
logged timeout --foreground --kill-after=5 60 taskset -c "$cpu" "$example"
cat "$log"
grep -qE "tasks, (best-effort|SCHED_FIFO on CPUs \[$cpu\])" "$log" || die "the example left CPU $cpu"
