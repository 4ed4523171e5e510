#!/usr/bin/env bash
# Proves, outside the checkout, that the committed code installs as its users would install it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
url="file://$work/repository"

git clone --quiet "$root" "$work/repository"
git -C "$work/repository" switch --quiet --force-create main
# One build folder for all three, and no optimisation: this checks packaging, not speed.
export CARGO_TARGET_DIR="$work/target" CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false

# Makes a crate of the README's example, adds left-rs with these arguments, and runs it.
run_readme_example() {
    local crate="$work/$1"
    shift
    cargo new --quiet --vcs none "$crate"
    awk '/^```/ && inside { exit } inside; /^```rust/ { inside = 1 }' \
        "$work/repository/README.md" >"$crate/src/main.rs"
    (cd "$crate" && cargo add --quiet "$@" && cargo build --quiet && timeout 60 cargo run --quiet)
}

echo "== the README's example, from a git URL"
run_readme_example from-git --git "$url" left-rs

echo "== the README's example, from the package archive"
(cd "$work/repository" && cargo package --quiet --locked --no-verify --package left-rs)
mkdir "$work/archive"
tar -xzf "$CARGO_TARGET_DIR"/package/left-rs-*.crate -C "$work/archive" --strip-components 1
ls "$work"/archive/{README.md,LICENSE-MIT,LICENSE-APACHE} >/dev/null
run_readme_example from-archive --path "$work/archive"

echo "== the command, installed from a git URL"
cd "$work"
cargo install --quiet --debug --locked --git "$url" --root "$work/prefix" left-rs-harness
rm -rf "$work/repository"
export PATH="$work/prefix/bin:$PATH"
left-rs example >tasks.toml
left-rs analyze tasks.toml
left-rs completions bash >completions.bash
bash -c 'source completions.bash && complete -p left-rs'
