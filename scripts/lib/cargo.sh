# shellcheck shell=bash
# Runs cargo and finds what it builds. Needs common.sh and jq.

# For a second build of the tests: optimising the test-only dependencies takes longer than it saves.
# shellcheck disable=SC2034 # For the scripts that source this one.
quick_build=(--config 'profile.dev.package."*".opt-level=0' --config profile.dev.debug=false)

# executables FILTER CARGO_ARGUMENT...
# Runs cargo, and prints "target name<tab>package folder<tab>path" for each executable whose
# artifact message passes the jq filter. Fails if there is none.
executables() {
    local filter=$1 found
    shift
    found=$(cd "${root:?}" && cargo "$@" --locked --quiet --message-format=json-render-diagnostics |
        jq -r "select(.reason == \"compiler-artifact\" and .executable and ($filter))
            | [.target.name, (.manifest_path | rtrimstr(\"/Cargo.toml\")), .executable] | @tsv")
    [[ -n $found ]] || die "'cargo $*' built no executable"
    sort <<<"$found"
}

test_executables() {
    executables .profile.test test --no-run "$@"
}

# executable KIND PACKAGE NAME CARGO_ARGUMENT...
# Builds one bin, example, test or bench target, and prints its path.
executable() {
    local kind=$1 package=$2 name=$3
    shift 3
    executables ".target.kind == [\"$kind\"]" build -p "$package" "--$kind" "$name" "$@" | cut -f3
}
