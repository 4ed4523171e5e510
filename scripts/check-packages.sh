#!/usr/bin/env bash
# Proves, outside the checkout, that the committed code installs as its users would install it.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

no_arguments "$@"
make_scratch
url="file://$scratch/repository"

git clone --quiet "$root" "$scratch/repository"
git -C "$scratch/repository" switch --quiet --force-create main
# One build folder for all, and no optimisation, as in a user's first build.
export CARGO_TARGET_DIR="$scratch/target" CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_PROFILE_DEV_DEBUG=false

# Makes a crate of the README's example, adds left-rs with these arguments, and runs it.
run_readme_example() {
    local crate="$scratch/$1"
    shift
    cargo new --quiet --vcs none "$crate"
    code_block "$scratch/repository/README.md" rust >"$crate/src/main.rs"
    (cd "$crate" && cargo add --quiet "$@" && cargo build --quiet && limited cargo run --quiet)
}

heading "the README's example, from a git URL"
run_readme_example from-git --git "$url" left-rs

heading "the README's example, from the package archive"
(cd "$scratch/repository" && cargo package --quiet --locked --no-verify --package left-rs)
mkdir "$scratch/archive"
tar -xzf "$CARGO_TARGET_DIR"/package/left-rs-*.crate -C "$scratch/archive" --strip-components 1
ls "$scratch"/archive/{README.md,LICENSE-MIT,LICENSE-APACHE} >/dev/null
run_readme_example from-archive --path "$scratch/archive"

# The workspace's tests are optimised, which hides stack frames that a user's debug build has.
heading "a state larger than the stack, unoptimised"
(cd "$scratch/repository" && cargo test --quiet --locked --package left-rs --test library \
    a_large_state_never_passes_through_a_stack | grep 'test result: ok. 1 passed')

heading "the command, installed from a git URL"
cd "$scratch"
cargo install --quiet --debug --locked --git "$url" --root "$scratch/prefix" left-rs-harness
rm -rf "$scratch/repository"
export PATH="$scratch/prefix/bin:$PATH"
left-rs example >tasks.toml
left-rs analyze tasks.toml
left-rs completions bash >completions.bash
bash -c 'source completions.bash && complete -p left-rs'
