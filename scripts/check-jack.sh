#!/usr/bin/env bash
# Builds the JACK example and runs it against a private server with the dummy driver, which needs no
# sound card. The state must be exact, and the process callback must never allocate. Under CI=true
# the callback must also have had a real-time priority.
#
# LEFT_RS_PREFIX names an installed copy of the C interface to use.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/c.sh"

no_arguments "$@"
install_packages jackd2 libjack-jackd2-dev
make_scratch
install_c_interface
cd "$scratch"

# The example is built as it stands, and the linker puts the watcher around its callback.
compile_c -c "$capi"/tests/{count_allocations,watch_jack_callback}.c
cmake_build "$capi/examples/jack" build -DCMAKE_CXX_STANDARD_LIBRARIES="$(
    echo "$scratch"/*.o -Wl,--wrap=jack_set_process_callback
)"

# A name of our own keeps the server and its client away from any other on this machine.
export JACK_DEFAULT_SERVER=left-rs-check-$$ JACK_NO_START_SERVER=1 JACK_NO_AUDIO_RESERVATION=1
take_cores
# The long client time-out keeps a noisy machine from dropping the client.
timeout --kill-after=5 180 jackd --name "$JACK_DEFAULT_SERVER" --realtime --timeout 10000 \
    -d dummy --rate 48000 --period 128 >server.log 2>&1 9<&- &
server=$!
trap 'kill "$server" 2>/dev/null && wait "$server" || true; rm -rf "$scratch"' EXIT

fail() {
    tail -n 20 server.log | sed 's/^/jackd: /' >&2
    die "$@"
}
jack_wait --wait --timeout 60 >/dev/null 2>&1 || fail "the server did not start"
limited build/tone | tee client.log || fail "the example failed"

grep -q '^the state is exact$' client.log || fail "the example did not check its state"
figures='watched: calls=([0-9]+) real_time=([0-9]+) allocations=([0-9]+) in_set_up=([0-9]+)'
[[ $(<client.log) =~ $figures ]] || fail "the watcher did not report"
read -r calls real_time allocations in_set_up <<<"${BASH_REMATCH[*]:1}"
((calls > 0 && in_set_up > 0)) || fail "the watcher did not see the callback or the allocator"
((allocations == 0)) || fail "the callback called the allocator $allocations times"
if ((real_time == 0)); then
    [[ ${CI:-} != true ]] || fail "the callback had no real-time priority"
    echo "The callback had no real-time priority, as this user has no right to one."
fi
