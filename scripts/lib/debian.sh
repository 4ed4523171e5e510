# shellcheck shell=bash
# Installs or unpacks Debian's packages. Backports and arm64 come through a private apt state under
# target/, so the machine's sources and architectures stay as they are. Needs common.sh.

debian=${target:?}/debian
# shellcheck source=/dev/null
suite=$(. /etc/os-release && echo "${VERSION_CODENAME:-}")

private_apt() {
    "$1" -c "$debian/apt.conf" "${@:2}"
}

# Fetches the package lists from the mirrors that the machine uses, unless they are an hour new.
update_lists() {
    command -v apt-get >/dev/null || die "this needs Debian's apt-get"
    mkdir -p "$debian"/{lists,archives}/partial
    [[ -z $(find "$debian" -maxdepth 1 -name updated -mmin -60) ]] || return 0

    # shellcheck disable=SC2016 # These are apt's variables.
    apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' 'Component: main' |
        awk -v suite="$suite" '
            function source(release) {
                if (!seen[release]++)
                    print "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]", $1, release, "main"
            }
            $2 == suite { source(suite); source(suite "-backports") }
            $2 == suite "-updates" || $2 == suite "-security" { source($2) }
        ' >"$debian/sources.list"
    grep -q backports "$debian/sources.list" || die "apt has no source for Debian's suite '$suite'"

    cat >"$debian/apt.conf" <<EOF
Dir::Etc::sourcelist "$debian/sources.list";
Dir::Etc::sourceparts "-";
Dir::State::lists "$debian/lists";
Dir::Cache "$debian";
Dir::Cache::archives "$debian/archives";
Dir::Cache::pkgcache "pkgcache.bin";
Dir::Cache::srcpkgcache "";
APT::Architectures { "$(dpkg --print-architecture)"; "arm64"; };
APT::Sandbox::User "$(id -un)";
Acquire::Retries "3";
Acquire::Languages "none";
#clear Acquire::IndexTargets::deb::DEP-11;
#clear Acquire::IndexTargets::deb::DEP-11-icons-small;
#clear Acquire::IndexTargets::deb::DEP-11-icons;
#clear APT::Update::Post-Invoke-Success;
EOF
    private_apt apt-get -qq --error-on=any update >&2
    touch "$debian/updated"
}

installed_version() {
    dpkg-query -W -f '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null | sed -n 's/^installed //p' || true
}

# install_packages [--target-release=SUITE] PACKAGE...
# Installs those that are missing or, for an ordinary user, says how to.
install_packages() {
    local argument options=() missing=()
    for argument; do
        if [[ $argument == -* ]]; then
            options+=("$argument")
        elif [[ -z $(installed_version "$argument") ]]; then
            missing+=("$argument")
        fi
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || die "first run, as root: apt-get install ${options[*]:+${options[*]} }${missing[*]}"
    update_lists
    echo "Installing ${missing[*]}" >&2
    DEBIAN_FRONTEND=noninteractive private_apt apt-get install -qq --no-install-recommends \
        --no-remove "${options[@]}" "${missing[@]}" >&2
}

# QEMU's packages conflict across versions, so these must come from where the installed ones did.
install_qemu() {
    local package
    for package in qemu-utils qemu-system-common qemu-user; do
        if [[ $(installed_version "$package") == *~bpo* ]]; then
            install_packages "--target-release=$suite-backports" "$@"
            return
        fi
    done
    install_packages "$@"
}

# package_field PACKAGE FIELD, of the version that apt would choose. Empty if there is none.
package_field() {
    private_apt apt-cache show --no-all-versions "$1" 2>/dev/null | sed -n "s/^$2: //p" || true
}

# unpack NAME PACKAGE...
# Unpacks the packages, without installing them, into a folder that it prints. The folder is kept
# until one of them has a new version.
unpack() {
    local folder=$debian/$1 files deb
    shift
    update_lists
    files=$(cd "$debian/lists" && private_apt apt-get download --print-uris "$@" | cut -d' ' -f2 | sort)
    if [[ ! -f $folder/contents || $(<"$folder/contents") != "$files" ]]; then
        echo "Unpacking $*" >&2
        rm -rf "$folder"
        mkdir -p "$folder"
        (cd "$folder" && private_apt apt-get download -qq "$@" >&2)
        for deb in "$folder"/*.deb; do
            dpkg-deb -x "$deb" "$folder"
            rm "$deb"
        done
        echo "$files" >"$folder/contents"
    fi
    echo "$folder"
}
