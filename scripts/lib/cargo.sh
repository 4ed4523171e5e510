# shellcheck shell=bash
# Runs cargo and finds what it builds. Needs common.sh and jq.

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

# executable KIND PACKAGE NAME CARGO_ARGUMENT...
# Builds one bin, example, test or bench target, and prints its path.
executable() {
    local kind=$1 package=$2 name=$3
    shift 3
    executables ".target.kind == [\"$kind\"]" build -p "$package" "--$kind" "$name" "$@" | cut -f3
}

# workspace_executables FILTER
# As executables, from the build that 'cargo test --workspace' makes. Naming one package instead
# would change the features of its dependencies, and build them all again.
workspace_executables() {
    executables "$1" build --workspace --bins --examples --tests
}

# workspace_executable KIND NAME
# Prints the path of one bin, example or test target of that build, and builds little else. Naming
# any test, here the smallest, brings in the features that the tests' dependencies ask for.
workspace_executable() {
    executables ".target.kind == [\"$1\"] and .target.name == \"$2\"" \
        build --workspace --test interface "--$1" "$2" | cut -f3
}
