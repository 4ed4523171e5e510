#!/usr/bin/env bash
# A short soak of a shared resource: its processes are killed and stopped at random instants, and
# nothing may be lost, torn or leaked. As root, it runs again with the peers in other PID namespaces.
# Then this checkout shares a resource with the last release of format 1, with kills on both sides,
# once in a file that each has created. That needs the repository's history.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/cargo.sh"

release=10d8d0a

# Builds the release's soak, as $released. It shares the target folder for the dependencies' sake,
# so its packages get another version and its executable another name. Cargo would otherwise take
# them for this checkout's, and overwrite those.
build_released_soak() {
    local old=$scratch/release built
    mkdir "$old"
    git -C "$root" archive $release | tar -xm -C "$old"
    sed -i 's/version = "0.1.0"/version = "0.0.0"/' "$old/Cargo.toml"
    sed -i 's/"kill-soak"/"released-soak"/' "$old/benches/Cargo.toml"
    mv "$old"/benches/src/bin/{kill,released}-soak
    # Naming a test gives the dependencies the features that they were built with.
    echo '//! No tests.' >"$old/left_rs/tests/empty.rs"
    (cd "$old" && cargo update --quiet --workspace)
    # Of the harness, the soak uses only a progress bar.
    built=$(root=$old executables '.target.name == "released-soak"' \
        build --workspace --test empty --bin released-soak --target-dir "$target" \
        --config profile.dev.package.left-rs-harness.opt-level=0 | cut -f3)
    released=$scratch/released-soak
    cp "$built" "$released"
}

# leave_released_resource NAME
# The release's soak removes its resource when it ends, so this gives the file a second name.
leave_released_resource() {
    local pid file began=$SECONDS status=0
    "$released" --kills 100000 >"$scratch/log" 2>&1 &
    pid=$!
    until file=$(compgen -G "/dev/shm/left-rs.soak.$pid.*") || ((SECONDS - began > 60)); do
        sleep 0.1
    done
    ln "$file" "/dev/shm/left-rs.$1" || status=$?
    # Any state will do, but one that has seen some kills is a better trial.
    sleep 0.5
    kill $pid || true
    wait $pid || true
    if ((status != 0)) || ! grep -qx 'error: interrupted' "$scratch/log"; then
        die "the release's soak failed: $(<"$scratch/log")"
    fi
    echo "the release left it after $(grep ' kills, ' "$scratch/log")"
}

no_arguments "$@"
install_packages git jq
git -C "$root" cat-file -e "$release^{commit}" || die "this needs commit $release: git fetch --unshallow"
make_scratch
left=released-soak.${scratch##*.}
trap 'rm -rf "$scratch" "/dev/shm/left-rs.$left"' EXIT
build_released_soak
soak=$(workspace_executable bin kill-soak)
take_cores

heading "in one PID namespace"
limited "$soak" --kills 1000

heading "across PID namespaces"
if ((EUID == 0)); then
    limited "$soak" --kills 1000 --pid-namespaces
else
    echo "SKIPPED: making a PID namespace needs root"
fi

heading "with release $release, in a file that this checkout created"
limited "$soak" --kills 500 --other-release "$released" --format-version 1

heading "with release $release, in a file that it created"
leave_released_resource "$left"
limited "$soak" --kills 250 --other-release "$released" --take-over "$left"

# This also shows that the other executable has the release's library in it.
heading "release $release refuses format 2"
if said=$(limited "$soak" --kills 1 --other-release "$released" --format-version 2 2>&1); then
    die "the release used a file of format 2: $said"
fi
grep -m1 'it has format version 2, and this library reads 1' <<<"$said" ||
    die "the release did not say why it refused: $said"
