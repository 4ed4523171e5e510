#!/usr/bin/env bash
# Checks that what was written for the last release works with this checkout. It builds and runs
# that commit's Rust examples, its manual's programs, and its C and C++ programs with its own header.
# It analyses, simulates and runs that commit's task sets. Each flag, JSON field, exit status, bound
# and auto trait in scripts/lib/release/promises.txt must still hold.
#
#   scripts/check-release.sh            needs the repository's history
#   scripts/check-release.sh --record   builds the release, and writes promises.txt from it
#
# LEFT_RS_PREFIX names an installed C interface to use, and LEFT_RS_COMMAND the path of a command.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"
. "$root/scripts/lib/c.sh"

release=24260ef
promises=$root/scripts/lib/release/promises.txt
export LC_ALL=C

# build_rust_programs LIBRARY_FOLDER
# Builds the release's programs in a crate of their own, as a user's are, into $scratch/rust.
build_rust_programs() {
    local crate=$scratch/crate page number code path
    mkdir -p "$crate/src/bin" "$scratch/rust"
    for path in "$old"/left_rs/examples/*.rs "$root/scripts/lib/release/auto_traits.rs"; do
        cp "$path" "$crate/src/bin/released_${path##*/}"
    done
    for page in "$old/README.md" "$old"/docs/*.md; do
        for ((number = 1; ; number++)); do
            code=$(code_block "$page" rust $number) || break
            [[ $code == *'fn main'* ]] || code="fn main() { $code }"
            echo "$code" >"$crate/src/bin/released_$(basename "${page,,}" .md)_$number.rs"
        done
    done
    # With the workspace's versions and profile, dependencies that are already built serve again.
    cp "$root/Cargo.lock" "$crate"
    cat >"$crate/Cargo.toml" <<END
[workspace]
[package]
name = "released"
edition = "2024"
[dependencies]
left-rs = { path = "$1" }
nix = { version = "0.32", default-features = false, features = ["process", "sched"] }
[lints.rust]
unused = "allow"
$(sed -n '/^\[profile\./,$p' "$root/Cargo.toml")
END
    (cd "$crate" && cargo build --quiet --target-dir "$target")
    for path in "$crate"/src/bin/*.rs; do
        cp "$target/debug/$(basename "$path" .rs)" "$scratch/rust"
    done
}

# Runs the command with --json, into $json and $status. A negative verdict is no failure here.
ask() {
    status=0
    json=$(limited "$command" "$@" --json) || status=$?
    ((status <= 1)) || die "left-rs $* gave status $status"
    jq -r --arg name "$1" 'paths | "\($name) has the field \(map(strings) | join("."))"' <<<"$json"
}

describe_task_set() {
    local protocol
    for protocol in left-rs left-rs-published msrp-ft msrp-ft-of checkpointing; do
        ask analyze "$1" --protocol $protocol
        echo "${1##*/} under $protocol gives $status and $(jq -c '[.tasks[].response_ns]' <<<"$json")"
    done
    ask simulate "$1"
    ask run "$1" --best-effort --duration 200ms --fault-rate 0.2
    jq -e '.commits > 0 and .corrupt_commits == 0 and .lost_updates == 0' <<<"$json" >/dev/null ||
        die "running ${1##*/} gave $json"
}

# Prints what users of $command and of the library can rely on, one fact on each line.
describe() {
    local file name
    for file in "$old"/harness/tasksets/*.toml; do
        describe_task_set "$file"
    done
    ask doctor
    ask study --sweep default --systems 2
    for name in analyze simulate run doctor study; do
        "$command" $name --help | grep -oE '^ +--[a-z-]+' | sed "s/^ */$name takes /"
    done
    "$scratch/rust/released_auto_traits"
}

check_c_programs() {
    local from=$old/left_rs/capi name
    install_c_interface
    # The first -I wins, so these see the released header, and its sizes of the structs.
    local flags=(-I"$from/include" -Wno-shadow)
    compile_c -o workers "${flags[@]}" "$from/examples/c/workers.c" "${shared[@]}"
    compile_c -o contract "${flags[@]}" "$from"/tests/{contract,count_allocations}.c "${shared[@]}"
    compile_cpp -o throws "${flags[@]}" "$from/tests/throws.cpp" "${shared[@]}"
    code_block "$old/docs/c.md" c >first.c
    compile_c -o first "${flags[@]}" first.c "${static[@]}"
    # CMake's own -I would come first. The header's guard keeps today's out.
    cmake_build "$from/examples/cpp" cpp -DCMAKE_CXX_FLAGS="-include $from/include/left_rs.h"

    limited ./contract
    aborts_saying 'left a callback' ./throws
    [[ $(limited ./first) == 5 ]] || die "the released manual's C program did not print 5"
    for name in ./workers cpp/accounts cpp/accounts-static; do
        check_example $name
    done
}

[[ ${1:-} == --record ]] || no_arguments "$@"
install_packages git jq
git -C "$root" cat-file -e "$release^{commit}" || die "this needs commit $release: git fetch --unshallow"
make_scratch
old=$scratch/release
mkdir "$old"
git -C "$root" archive $release | tar -xm -C "$old"
cd "$scratch"

if [[ ${1:-} == --record ]]; then
    command=${LEFT_RS_COMMAND:-$(root=$old executable bin left-rs-harness left-rs --target-dir "$target")}
    build_rust_programs "$old/left_rs"
    describe | sort -u >recorded
    cp recorded "$promises"
    exit
fi

heading "build"
command=${LEFT_RS_COMMAND:-$(workspace_executable bin left-rs)}
build_rust_programs "$root/left_rs"
take_cores

heading "the task sets, the command and the auto traits"
describe | sort -u >today
broken=$(comm -23 "$promises" today)
[[ -z $broken ]] || die $'these held in the release, and no longer do:\n'"$broken"
echo "$(wc -l <"$promises") promises hold"

heading "the Rust programs"
for program in rust/*; do
    said=$(limited "$program" 2>&1) || die "$program failed: $said"
    echo "${program#rust/released_} passed"
done

heading "the C and C++ programs"
check_c_programs
heading "the release's programs and files still work"
