#!/usr/bin/env bash
# Type-checks the workspace's libraries and binaries with the oldest supported Rust, from
# Debian's rustc-web. A package whose locked dependencies need a newer one is named and left out,
# unless it is the library. If Debian no longer offers that version, clippy checks what it can.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"
. "$root/scripts/lib/debian.sh"
. "$root/scripts/lib/rustc.sh"

no_arguments "$@"

cd "$root"
release=$(oldest_rust)
version=$(rustc_web_version "$release")
if [[ -z $version ]]; then
    echo "Debian does not offer rustc-web $release. Falling back to clippy's incompatible_msrv,"
    echo "which sees newer standard library items but not newer language features."
    exec cargo clippy --locked --workspace --all-features -- -D clippy::incompatible_msrv
fi

install_packages jq
use_debian_rustc "$version"

# Prints what PACKAGE is built from that declares a newer rust-version, itself included.
too_new() {
    local used
    used=$(cargo tree --locked -p "$1" --all-features --edges no-dev --prefix none | cut -d' ' -f1,2)
    jq -r --arg used "$used" --arg release "$release" '
        def minor: split(".")[:2] | map(tonumber);
        [.packages[] | select(.rust_version and (.rust_version | minor) > ($release | minor))
            | "\(.name) v\(.version)" | select(IN($used | split("\n")[]))] | join(", ")' <<<"$metadata"
}

metadata=$(cargo metadata --locked --all-features --format-version 1 --filter-platform "$("$RUSTC" --print host-tuple)")
members=$(jq -r '.workspace_members as $ids | .packages[] | select(.id | IN($ids[])) | .name' <<<"$metadata")
packages=()
for member in $members; do
    newer=$(too_new "$member")
    if [[ -z $newer || $member == left-rs ]]; then
        packages+=(-p "$member")
    else
        echo "NOT CHECKED: $member, as $newer needs a Rust newer than $release"
    fi
done
cargo check --locked --all-features "${packages[@]}"
echo "Checked with Rust $release: ${packages[*]}"
