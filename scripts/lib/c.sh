# shellcheck shell=bash
# Builds and runs C and C++ against the installed C interface. Needs common.sh and debian.sh.

# shellcheck disable=SC2034 # For the scripts that source this one.
capi=${root:?}/left_rs/capi
warnings=(-O1 -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror)

# Installs into $scratch, unless LEFT_RS_PREFIX names an installed copy to check. Sets $prefix, and
# the flags that link to it, $shared and $static.
install_c_interface() {
    install_packages binutils cmake g++ make pkg-config
    prefix=${LEFT_RS_PREFIX:-${scratch:?}/prefix}
    [[ -n ${LEFT_RS_PREFIX:-} ]] || DESTDIR='' "$root/scripts/install-c.sh" "$prefix" >/dev/null
    export PKG_CONFIG_PATH=$prefix/lib/pkgconfig LD_LIBRARY_PATH=$prefix/lib
    read -ra shared <<<"$(pkg-config --cflags --libs left-rs)"
    read -ra static <<<"$(pkg-config --cflags --libs --static left-rs | sed 's/-lleft_rs/-l:libleft_rs.a/')"
}

compile_c() {
    cc -std=c11 "${warnings[@]}" -pthread "$@"
}

compile_cpp() {
    c++ -std=c++17 "${warnings[@]}" -pthread "$@"
}

# cmake_build SOURCE_FOLDER BUILD_FOLDER [CMAKE_ARGUMENT]...
cmake_build() {
    cmake -S "$1" -B "$2" --log-level=WARNING --no-warn-unused-cli -DCMAKE_PREFIX_PATH="$prefix" \
        -DCMAKE_C_FLAGS="${warnings[*]}" -DCMAKE_CXX_FLAGS="${warnings[*]}" "${@:3}" >/dev/null
    cmake --build "$2" --parallel "$(nproc)" >/dev/null
}

# Runs a command on one CPU with no real-time right, and as nobody if this is root.
unprivileged() {
    local cpu user=()
    cpu=$(awk -F '[-,\t ]+' '/^Cpus_allowed_list/ {print $2}' /proc/self/status)
    ((EUID != 0)) || user=(setpriv --reuid=65534 --regid=65534 --clear-groups)
    limited taskset -c "$cpu" prlimit --rtprio=0 "${user[@]}" "$@"
}

# aborts_saying TEXT COMMAND...
aborts_saying() {
    local said status=0
    said=$(ulimit -c 0 && limited "${@:2}" 2>&1) || status=$?
    [[ $status -eq 134 && $said == *"$1"* ]] || die "$2 gave status $status, and: $said"
}

# Runs an example as this user, and then without rights, where it must say so.
check_example() {
    local said
    heading "$1"
    limited "$1"
    said=$(unprivileged "$1") || die "without rights: $said"
    [[ $said == *'running best-effort'* ]] || die "$1 did not say that it ran best-effort"
    echo "without rights: $(tail -n 1 <<<"$said")"
}
