#!/usr/bin/env bash
# Installs the C and C++ interface under a temporary prefix. Then builds and runs its tests, its
# examples and the manual's programs, with and without real-time rights.
#
# LEFT_RS_PREFIX names an installed copy to check instead.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"
. "$root/scripts/lib/c.sh"

no_arguments "$@"
install_packages jq valgrind
make_scratch
heading "install"
install_c_interface
cd "$scratch"
diff <(nm -D --defined-only "$prefix/lib/libleft_rs.so" | awk '{print $3}' | sort) \
    <(grep -oE '^[a-z][^(]*[ *]left_rs_[a-z_]+\(' "$prefix/include/left_rs.h" |
        grep -oE 'left_rs_[a-z_]+\($' | tr -d '(' | sort) ||
    die "the library's exports are not the header's functions"

heading "build"
cc -std=c99 "${warnings[@]}" -fsyntax-only -x c "$prefix/include/left_rs.h"
compile_cpp -std=c++20 -fsyntax-only -I"$prefix/include" "$capi/tests/contract.cpp"
compile_c -c "$capi/tests/count_allocations.c"
compile_c -o contract "$capi/tests/contract.c" count_allocations.o "${shared[@]}"
compile_c -o contract-static "$capi/tests/contract.c" count_allocations.o "${static[@]}"
compile_c -o tasks "$capi/tests/tasks.c" count_allocations.o "${shared[@]}"
compile_c -o shared "$capi/tests/shared.c" "${shared[@]}"
compile_c -o peer "$capi/tests/peer.c" "${shared[@]}"
compile_cpp -o peer++ "$capi/tests/peer.cpp" "${shared[@]}"
rust_tests=$(workspace_executable test interface)
compile_cpp -std=c++11 -o throws "$capi/tests/throws.cpp" "${shared[@]}"
compile_cpp -o contract++ "$capi/tests/contract.cpp" count_allocations.o "${shared[@]}"
compile_cpp -o contract++-bare -fno-exceptions -fno-rtti "$capi/tests/contract.cpp" \
    count_allocations.o "${static[@]}"
compile_c -o workers "$capi/examples/c/workers.c" "${shared[@]}"
compile_c -o workers-static "$capi/examples/c/workers.c" "${static[@]}"
cmake_build "$capi/examples/cpp" cpp
code_block "$root/docs/c.md" c >first.c
compile_c -o first-c first.c "${shared[@]}"
code_block "$root/docs/c.md" c 2 | compile_c -fsyntax-only -I"$prefix/include" -x c -
printf '#include <left_rs.hpp>\nint main() {\n%s\n}\n' "$(code_block "$root/docs/cpp.md" cpp 2)" |
    compile_cpp -fsyntax-only -I"$prefix/include" -x c++ -
mkdir first-cpp
code_block "$root/docs/cpp.md" cpp >first-cpp/control.cpp
code_block "$root/docs/cpp.md" cmake >first-cpp/CMakeLists.txt
cmake_build first-cpp first-cpp

loads_library() { [[ $(readelf -d "$1") == *'[libleft_rs.so.1]'* ]]; }
for program in workers cpp/accounts; do
    loads_library $program || die "$program does not load libleft_rs.so.1"
    ! loads_library $program-static || die "$program-static loads the shared library"
done

heading "misuse of left_rs.hpp does not compile"
while read -r misuse reason; do
    said=$(compile_cpp -fsyntax-only -I"$prefix/include" "-D$misuse" "$capi/tests/misuse.cpp" 2>&1) &&
        die "$misuse compiled"
    [[ $said == *"static assertion failed"*"$reason"* ]] || die "$misuse: $said"
done <<'END'
STATE_OWNS_MEMORY copies a state's bytes
BODY_TAKES_A_COPY a change to a copy would be lost
BODY_FILLS_A_COPY a change to a copy would be lost
BODY_CANNOT_DECLINE must return bool or std::optional
END

take_cores
heading "the contract, in C and in C++"
limited ./contract
unprivileged ./contract-static
limited ./tasks | tee tasks.log
[[ ${CI:-} != true ]] || grep -q 'with real-time rights' tasks.log || die "real time was refused"
unprivileged ./tasks
limited ./contract++
unprivileged ./contract++-bare
aborts_saying 'left a callback' ./throws
aborts_saying 'left-rs: priority 100' ./contract++-bare unhandled

heading "shared resources, and a Rust process beside a C or a C++ one"
limited ./shared
unprivileged ./shared
for peer in ./peer ./peer++; do
    LEFT_RS_PEER=$peer limited "$rust_tests" --ignored --nocapture processes:: |
        grep 'test result: ok. 2 passed' ||
        die "$peer and Rust did not share a resource"
done

for program in ./workers ./workers-static cpp/accounts cpp/accounts-static; do
    check_example $program
done

heading "the manual's first programs"
for program in ./first-c first-cpp/control; do
    for run in limited unprivileged; do
        $run $program | tee first.log
        grep -q '^position 500 after 100 jobs$' first.log || die "$program gave a wrong result"
    done
    grep -q '^real-time: no' first.log || die "$program did not say that it ran best-effort"
done

heading "valgrind"
# Without rights, a task makes other system calls.
memcheck() {
    for run in limited unprivileged; do
        $run valgrind --quiet --fair-sched=yes --error-exitcode=1 --leak-check=full "$@" | tail -n 1
    done
}
memcheck ./workers
memcheck cpp/accounts
# Where no slot is free, optimised safe Rust branches on the unset payload of a None, to no effect.
memcheck --undef-value-errors=no ./shared

heading "the C and C++ interface passed"
