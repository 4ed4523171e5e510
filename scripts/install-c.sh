#!/usr/bin/env bash
# Builds the C and C++ interface, and installs it with its pkg-config and CMake files.
#
#   scripts/install-c.sh PREFIX    (for example ~/.local or /usr/local)
#
# DESTDIR, if set, goes before every path.

# shellcheck source-path=SCRIPTDIR
. "$(dirname "$0")/lib/common.sh"

answer_help "$@"
if [[ $# -ne 1 || -z $1 || $1 == -* ]]; then
    usage >&2
    exit 2
fi
prefix=$(realpath --canonicalize-missing --no-symlinks -- "$1")
if [[ $prefix == *[[:space:]\#\$\'\"\\]* ]]; then
    echo "pkg-config cannot carry white space, quotes, #, \$ or \\ in a prefix: $prefix" >&2
    exit 2
fi
dest=$(realpath --canonicalize-missing --no-symlinks -- "${DESTDIR:-}$prefix")
cd "$root/left_rs/capi"

make_scratch
cargo rustc --locked --profile c-library --color never --target-dir "$target" -p left-rs-capi --lib \
    -- --print native-static-libs 2>&1 | tee "$scratch/log" >&2
# The compiler adds libc and libgcc itself, and -lgcc_s would break a link with -static.
private=$(sed -n 's/^note: native-static-libs: //p' "$scratch/log" | tr ' ' '\n' |
    sed -e '/^-lgcc_s$/d' -e '/^-lc$/d' | paste -sd ' ')
version=$(cargo pkgid -p left-rs-capi)
version=${version##*[@#]}

fill_in() {
    sed -e "s|@VERSION@|$version|" -e "s|@PRIVATE@|$private|" "$1.in"
}
{ echo "prefix=$prefix" && fill_in left-rs.pc; } >"$scratch/left-rs.pc"
for file in left_rs-config.cmake left_rs-config-version.cmake; do
    fill_in "cmake/$file" >"$scratch/$file"
done

install -Dm644 -t "$dest/include" include/left_rs.{h,hpp}
install -Dm644 -t "$dest/lib/pkgconfig" "$scratch/left-rs.pc"
install -Dm644 -t "$dest/lib/cmake/left_rs" "$scratch"/*.cmake
install -Dm644 "$target/c-library/libleft_rs_capi.a" "$dest/lib/libleft_rs.a"
# The soname is set in build.rs.
install -Dm755 "$target/c-library/libleft_rs_capi.so" "$dest/lib/libleft_rs.so.1"
ln -sf libleft_rs.so.1 "$dest/lib/libleft_rs.so"

echo "Installed left-rs $version. If pkg-config, CMake or the loader does not find it:"
echo "  export PKG_CONFIG_PATH=$prefix/lib/pkgconfig CMAKE_PREFIX_PATH=$prefix LD_LIBRARY_PATH=$prefix/lib"
