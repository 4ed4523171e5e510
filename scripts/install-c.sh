#!/usr/bin/env bash
# Builds the C interface and installs it under a prefix. DESTDIR, if set, goes before every path.
set -euo pipefail

if [[ $# -ne 1 || -z $1 || $1 == -* ]]; then
    echo "usage: $0 PREFIX    (for example ~/.local or /usr/local)" >&2
    exit 2
fi
prefix=$(realpath --canonicalize-missing --no-symlinks -- "$1")
if [[ $prefix == *[[:space:]\#\$\'\"\\]* ]]; then
    echo "pkg-config cannot carry white space, quotes, #, \$ or \\ in a prefix: $prefix" >&2
    exit 2
fi
dest=$(realpath --canonicalize-missing --no-symlinks -- "${DESTDIR:-}$prefix")
cd "$(dirname "$0")/.."
target=${CARGO_TARGET_DIR:-target}

log=$(mktemp)
trap 'rm -f "$log"' EXIT
cargo rustc --locked --release --color never --target-dir "$target" -p left-rs-capi --lib \
    -- --print native-static-libs 2>&1 | tee "$log" >&2
# The compiler adds libc and libgcc itself, and -lgcc_s would break a link with -static.
private=$(sed -n 's/^note: native-static-libs: //p' "$log" | tr ' ' '\n' |
    sed -e '/^-lgcc_s$/d' -e '/^-lc$/d' | paste -sd ' ')
version=$(cargo pkgid -p left-rs-capi)
version=${version##*[@#]}

# The soname is set in left_rs/capi/build.rs.
install -Dm644 left_rs/capi/include/left_rs.h "$dest/include/left_rs.h"
install -Dm644 "$target/release/libleft_rs_capi.a" "$dest/lib/libleft_rs.a"
install -Dm755 "$target/release/libleft_rs_capi.so" "$dest/lib/libleft_rs.so.1"
ln -sf libleft_rs.so.1 "$dest/lib/libleft_rs.so"
{
    echo "prefix=$prefix"
    sed -e "s|@VERSION@|$version|" -e "s|@PRIVATE@|$private|" left_rs/capi/left-rs.pc.in
} >"$log"
install -Dm644 "$log" "$dest/lib/pkgconfig/left-rs.pc"

echo "Installed left-rs $version. If pkg-config or the loader does not find it:"
echo "  export PKG_CONFIG_PATH=$prefix/lib/pkgconfig LD_LIBRARY_PATH=$prefix/lib"
