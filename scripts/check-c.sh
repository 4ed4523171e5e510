#!/usr/bin/env bash
# Installs the C interface under a temporary prefix, then builds and runs C and C++ against it.
# Needs cc, c++, cmake, pkg-config and valgrind. As root, it also runs the examples as nobody.
set -euo pipefail
cd "$(dirname "$0")/.."
capi=$PWD/left_rs/capi
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022
chmod 755 "$work"
ulimit -c 0

step() { printf '\n== %s\n' "$*"; }
fail() { echo "check-c: $*" >&2; exit 1; }
run() { timeout --kill-after=5 60 "$@"; }
needs_shared() { [[ $(readelf -d "$1") == *'[libleft_rs.so.1]'* ]]; }

first_cpu=$(awk -F '[-,\t ]+' '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
unprivileged=(taskset -c "$first_cpu" prlimit --rtprio=0)
[[ $EUID -ne 0 ]] || unprivileged+=(setpriv --reuid=65534 --regid=65534 --clear-groups)

step "the header is current"
env -u LEFT_RS_WRITE_HEADER timeout 600 cargo test --locked --quiet -p left-rs-capi --test header

step "install"
DESTDIR='' timeout 600 scripts/install-c.sh "$work/prefix"
lib=$work/prefix/lib
export PKG_CONFIG_PATH=$lib/pkgconfig LD_LIBRARY_PATH=$lib
diff <(nm -D --defined-only "$lib/libleft_rs.so" | awk '{print $3}' | sort) \
    <(grep -oE '^[a-z][^(]*[ *]left_rs_[a-z_]+\(' "$work/prefix/include/left_rs.h" |
        grep -oE 'left_rs_[a-z_]+\($' | tr -d '(' | sort) ||
    fail "the library's exports are not the header's functions"

step "build"
cd "$work"
strict=(-O1 -g -Wall -Wextra -Wpedantic -Wconversion -Werror)
read -ra shared <<<"$(pkg-config --cflags --libs left-rs)"
read -ra static <<<"$(pkg-config --cflags --libs --static left-rs | sed 's/-lleft_rs/-l:libleft_rs.a/')"
run cc -std=c99 "${strict[@]}" -fsyntax-only -x c prefix/include/left_rs.h
c() { run cc -std=c11 "${strict[@]}" -pthread "$@"; }
c -o workers "$capi/examples/c/workers.c" "${shared[@]}"
c -o workers-static "$capi/examples/c/workers.c" "${static[@]}"
c -o contract "$capi"/tests/{contract,count_allocations}.c "${shared[@]}"
c -o contract-static "$capi"/tests/{contract,count_allocations}.c "${static[@]}"
run c++ -std=c++11 "${strict[@]}" -o throws "$capi/tests/throws.cpp" "${shared[@]}"
run cmake -S "$capi/examples/cpp" -B cpp --log-level=WARNING -DCMAKE_CXX_FLAGS="${strict[*]}"
run cmake --build cpp
for program in workers cpp/accounts; do
    needs_shared $program || fail "$program does not load libleft_rs.so.1"
    ! needs_shared $program-static || fail "$program-static loads the shared library"
done

step "the contract"
run ./contract
run "${unprivileged[@]}" ./contract-static

step "an exception from a callback aborts"
status=0
said=$(run ./throws 2>&1) || status=$?
[[ $status -eq 134 && $said == *'left a callback'* ]] || fail "status $status, and: $said"

# The examples take real-time cores, so they share the lock of the Rust tests.
lock=${TMPDIR:-/tmp}/left-rs-tests.lock
[[ -e $lock ]] || : >"$lock"
exec 9<"$lock"
flock --timeout 600 9 || fail "another test has held $lock for ten minutes"

for program in ./workers ./workers-static cpp/accounts cpp/accounts-static; do
    step "$program"
    run $program
    step "$program, with no real-time right and on one CPU"
    said=$(run "${unprivileged[@]}" $program) || fail "$said"
    [[ $said == *'running best-effort'* ]] || fail "it did not say that it ran best-effort"
    tail -n 1 <<<"$said"
done

step "valgrind"
run valgrind --quiet --fair-sched=yes --error-exitcode=1 --leak-check=full ./workers

step "the C interface passed"
