# shellcheck shell=bash
# Debian's Rust compiler, unpacked under target/. Needs common.sh and debian.sh.

# The workspace's rust-version, such as 1.85.
oldest_rust() {
    sed -n 's/^rust-version = "\(.*\)"$/\1/p' "${root:?}/Cargo.toml" | grep . || die "no rust-version in Cargo.toml"
}

# Prints the newest version of the rustc-web package for a Rust release, or for any if none is
# given. Empty if there is none.
rustc_web_version() {
    update_lists
    private_apt apt-cache madison rustc-web |
        awk -v release="${1:-}" 'release == "" || index($3, release ".") == 1 { print $3 }' | sort -V | tail -n1
}

# use_debian_rustc VERSION [ARCHITECTURE]
# Makes cargo use that rustc-web, with the standard library of another architecture as well.
use_debian_rustc() {
    local version=$1 runtime llvm host other
    runtime=$(package_field "libstd-rust-web-dev=$version" Depends | grep -o 'libstd-rust-web-[0-9.]*')
    # Newer versions bring their own LLVM.
    mapfile -t llvm < <(package_field "$runtime=$version" Depends | grep -oE 'libllvm[0-9]+')
    # LLVM's own dependencies.
    install_packages libedit2 libxml2 libz3-4
    host=$(unpack rustc "rustc-web=$version" "libstd-rust-web-dev=$version" "$runtime=$version" "${llvm[@]}")
    if (($# > 1)); then
        other=$(unpack "rust-std-$2" "libstd-rust-web-dev:$2=$version")
        ln -sfn "$other"/usr/lib/rustlib/*-linux-* "$host/usr/lib/rustlib/"
    fi

    # A wrapper, so that only the compiler sees these libraries.
    cat >"$host/rustc" <<EOF
#!/bin/sh
LD_LIBRARY_PATH="$host/usr/lib:$host/usr/lib/$(uname -m)-linux-gnu" exec "$host/usr/bin/rustc" --sysroot "$host/usr" "\$@"
EOF
    chmod +x "$host/rustc"
    export RUSTC=$host/rustc CARGO_TARGET_DIR=${target:?}/debian-rustc
    "$RUSTC" --version
}
