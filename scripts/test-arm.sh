#!/usr/bin/env bash
# Cross-builds the library's tests for aarch64 with Debian's rustc-web and runs them under qemu-user.
#
#   scripts/test-arm.sh [ARGUMENT FOR THE TEST BINARIES]...
#
# LEFT_RS_UPDATES sets the size of the stress tests. This checks the ARM build and its system calls.
# It shows neither latency nor ARM's weak memory order: the emulator keeps the host's stronger one.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/rustc.sh"

answer_help "$@"

install_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross
install_qemu qemu-user

# The oldest supported compiler if it is on offer, which check-msrv.sh then need not fetch again.
version=$(rustc_web_version "$(oldest_rust)")
[[ -n $version ]] || version=$(rustc_web_version)
[[ -n $version ]] || die "apt does not offer rustc-web"
use_debian_rustc "$version" arm64

export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="timeout --foreground --kill-after=5 1200 qemu-aarch64 -L /usr/aarch64-linux-gnu"
export LEFT_RS_UPDATES=${LEFT_RS_UPDATES:-50000}
export LEFT_RS_QEMU_USER=1

cd "$root"
# The in_a_process tests execute their own binary, which the host's kernel cannot do without a
# binfmt_misc handler. One also installs a seccomp filter, which qemu-user refuses.
# One test at a time: while another holds the emulator's mutex, a task that should preempt sleeps.
# Optimising the test-only dependencies would take longer than it saves.
cargo test --locked --no-fail-fast -p left-rs --tests --target aarch64-unknown-linux-gnu \
    --config 'profile.dev.package."*".opt-level=0' --config profile.dev.debug=false \
    -- --test-threads=1 --skip in_a_process "$@"
echo "Passed on emulated aarch64: this shows logic, not latency or weak memory order."
