#!/usr/bin/env bash
# Boots Debian's PREEMPT_RT kernel under QEMU and runs the workspace's executables in it, as root with
# CI=true. Emulation shows logic, not latency.
#
#   scripts/rt-guest.sh [OPTION]...               the library's tests and the control_loop example
#   scripts/rt-guest.sh [OPTION]... -- 'COMMAND'  a command for busybox's sh -e -o pipefail, in /work
#
#   --cpus N[,N]...          one boot for each (default 2,8,16 for the tests, 2 for a command)
#   --isolate                put isolcpus= on the last CPU (the tests always do at 8 CPUs)
#   --time-limit SECONDS     for each boot (default 600)
#   --bin PACKAGE:NAME       build a target and put it on the guest's PATH as NAME; likewise
#                            --example, --test and --bench (Criterion needs 'NAME --bench')
#   --release                build with the release profile
#   --features LIST          build with these features
#   --file PATH              copy a file or folder to /work/ under its last name
#   --env NAME=VALUE         set a variable in the guest
#
# LEFT_RS_UPDATES sets the size of the stress tests (default 5000). The guest's output goes to
# standard output and all else to standard error. The exit status is that of the first boot that
# fails: the command's (126 at most), 124 past the time limit, or 125 if there was no result.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

cpu_counts='' isolate=false time_limit=600 command=''
targets=() files=() variables=()
cargo_options=()
kernel_options=(
    # Warnings too, as the stack of a stalled CPU is one.
    console=ttyS0 loglevel=5
    # A crash ends the run at once.
    oops=panic panic=-1
    # On a busy host the kernel would distrust its timers, and panic or turn to a slow clock.
    no_timer_check tsc=reliable
    # An emulated CPU does not speculate, so these would only cost time.
    mitigations=off
)

parse_arguments() {
    while (($#)); do
        case $1 in
        -h | --help) usage && exit ;;
        --isolate) isolate=true ;;
        --release) cargo_options+=(--release) ;;
        --)
            [[ $# == 2 && -n $2 ]] || die "give the command after -- as one quoted argument"
            command=$2
            return
            ;;
        --cpus | --time-limit | --bin | --example | --test | --bench | --features | --file | --env)
            (($# > 1)) || die "$1 needs a value"
            parse_value "$1" "$2"
            shift
            ;;
        *) die "unknown argument '$1': see --help" ;;
        esac
        shift
    done
    ((${#targets[@]} == 0)) || die "nothing would run the targets: add -- 'COMMAND'"
}

parse_value() {
    case $1 in
    --cpus)
        [[ $2 =~ ^[1-9][0-9]*(,[1-9][0-9]*)*$ ]] || die "--cpus '$2': use counts such as 2,8"
        cpu_counts=$2
        ;;
    --time-limit)
        [[ $2 =~ ^[1-9][0-9]*$ ]] || die "--time-limit '$2': use whole seconds above zero"
        time_limit=$2
        ;;
    --features) cargo_options+=(--features "$2") ;;
    --file)
        [[ -e $2 ]] || die "--file '$2' does not exist"
        files+=("$2")
        ;;
    --env)
        [[ $2 =~ ^[A-Za-z_][A-Za-z0-9_]*= ]] || die "--env '$2': use NAME=VALUE"
        variables+=("$2")
        ;;
    *)
        [[ $2 == ?*:?* ]] || die "$1 '$2': use PACKAGE:NAME"
        targets+=("${1#--}:$2")
        ;;
    esac
}

# Prints the path of the kernel that the meta package stands for today.
fetch_kernel() {
    local meta=linux-image-rt-amd64 package
    update_lists
    package=$(package_field "$meta/$suite-backports" Depends)
    [[ -n $package ]] || package=$(package_field "$meta" Depends)
    [[ -n $package ]] || die "apt does not offer $meta"
    package=$(unpack kernel "${package%%[ ,]*}")
    find "$package" -type f -name 'vmlinuz*' | grep -m1 . || die "no kernel in $package"
}

# add_executable PATH PLACE_IN_THE_GUEST
# The shared libraries go along, so that the guest needs no build of its own.
add_executable() {
    local library
    strip -g -o "$image$2" "$1"
    for library in $(ldd "$1" | grep -oE '/[^ ]+'); do
        [[ -e $image$library ]] || install -D "$library" "$image$library"
    done
}

# build KIND PACKAGE NAME, and print the path.
build() {
    if ((${#cargo_options[@]})) || [[ $1 == bench ]]; then
        executable "$@" "${cargo_options[@]}"
    else
        workspace_executable "$1" "$3"
    fi
}

add_library_tests() {
    local tests name path
    if ((${#cargo_options[@]})); then
        tests=$(executables .profile.test test --no-run -p left-rs "${cargo_options[@]}")
    else
        tests=$(workspace_executables '.profile.test and (.manifest_path | endswith("/left_rs/Cargo.toml"))')
    fi
    mkdir "$image/work/tests"
    while IFS=$'\t' read -r name _ path; do
        # The analysis is arithmetic, which no kernel changes.
        [[ $name == analysis* ]] || add_executable "$path" "/work/tests/$name"
    done <<<"$tests"
    targets+=(example:left-rs:control_loop)
    cp "$root/scripts/lib/guest/library-tests" "$image/command"
}

fill_image() {
    local busybox spec kind package name path
    mkdir -p "$image"/{bin,dev,proc,sys,tmp,usr/local/bin,work}
    busybox=$(unpack busybox busybox-static)
    find "$busybox" -type f -path '*/bin/busybox' -exec cp {} "$image/bin/" \;
    install "$root/scripts/lib/guest/init" "$image/init"
    if [[ -n $command ]]; then
        printf '%s\n' "$command" >"$image/command"
    else
        add_library_tests
    fi
    for spec in "${targets[@]}"; do
        IFS=: read -r kind package name <<<"$spec"
        path=$(build "$kind" "$package" "$name")
        add_executable "$path" "/usr/local/bin/$name"
    done
    for path in "${files[@]}"; do
        cp -RL -- "$(realpath -s -- "$path")" "$image/work/"
    done
}

# pack_image NAME=VALUE...
pack_image() {
    local variable quote="'\\''"
    for variable; do
        echo "export '${variable//\'/"$quote"}'"
    done >"$image/environment"
    (cd "$image" && find . -print0 | cpio --null --create --format=newc --owner=0:0 --quiet) >"$scratch/initramfs"
}

# Boots once, and exits unless the guest reports success.
boot() {
    local cpus=$1 isolated='' threads=multi code=0 status began=$SECONDS
    if $isolate || [[ -z $command && $cpus == 8 ]]; then
        isolated=$((cpus - 1))
    fi
    # With a thread for each CPU, spinners that outnumber the host's cores starve the rest.
    ((cpus <= 2 && cpus <= $(nproc))) || threads=single
    pack_image "GUEST_CPUS=$cpus" "GUEST_ISOLATED=$isolated" "${variables[@]}"

    echo "=== $cpus emulated CPUs: this shows logic, not latency" >&2
    # Through a pipe, as QEMU makes its output non-blocking, for all who share it.
    timeout --foreground --kill-after=5 "$time_limit" qemu-system-x86_64 \
        -nodefaults -no-user-config -no-reboot -display none -nic none \
        -accel "tcg,thread=$threads" -smp "$cpus" -m 2G \
        -kernel "$kernel" -initrd "$scratch/initramfs" \
        -append "${kernel_options[*]} ${isolated:+isolcpus=$isolated}" \
        -serial "file:$scratch/console" -serial stdio \
        -device isa-debug-exit,iobase=0xf4,iosize=1 </dev/null | cat || code=$?

    if ((code == 124 || SECONDS - began > time_limit + 4)); then
        status=124
        echo "The guest passed its limit of $time_limit s." >&2
    elif ((code < 3 || code % 2 == 0)); then
        status=125
        echo "The guest ended without a result." >&2
    else
        status=$(((code - 3) / 2))
    fi
    echo "=== $cpus emulated CPUs: status $status after $((SECONDS - began)) s" >&2
    if ((status != 0)); then
        [[ ! -s $scratch/console ]] || tail -n 80 "$scratch/console" | sed 's/^/kernel: /' >&2
        exit "$status"
    fi
}

parse_arguments "$@"
if [[ -z $command ]]; then
    : "${cpu_counts:=2,8,16}" "${LEFT_RS_UPDATES:=5000}"
fi
variables=(${LEFT_RS_UPDATES:+"LEFT_RS_UPDATES=$LEFT_RS_UPDATES"} "${variables[@]}")
[[ $(uname -m) == x86_64 ]] || die "this needs an x86-64 machine"

install_packages binutils cpio jq
install_qemu qemu-system-x86
kernel=$(fetch_kernel)

make_scratch
image=$scratch/image
fill_image

IFS=, read -ra counts <<<"${cpu_counts:-2}"
for count in "${counts[@]}"; do
    boot "$count"
done
