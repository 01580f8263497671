# shellcheck shell=bash
# Shared by the packaging, lint and test scripts. Sourcing it enters the checkout.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
TARGET=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$PATH:/usr/sbin:/sbin

say() {
    echo "$*" >&2
}

die() {
    say "error: $*"
    exit 1
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing, and never removes one.
need() {
    local package missing=()
    command -v apt-get >/dev/null || die "this needs Debian or a derivative, for: $*"
    for package; do
        dpkg-query -Wf '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "Installing ${missing[*]}"
    as_root apt-get -qq update >&2
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600 \
        install --no-install-recommends --no-remove "${missing[@]}" >/dev/null
}

# apt-get or apt-cache with package lists of our own, which also know the ARM architectures.
private_apt() {
    local folder=$TARGET/apt
    local options=(
        -o "Dir::State::Lists=$folder/lists" -o "Dir::Cache=$folder/cache"
        -o "APT::Sandbox::User=$(id -un)" -o Acquire::Languages=none -o Acquire::Retries=3
        -o "APT::Architectures=$(dpkg --print-architecture),arm64,armhf,armel"
    )
    # Old lists name files that the archive has dropped.
    if [[ -z $(find "$folder/updated" -mmin -60 2>/dev/null) ]]; then
        mkdir -p "$folder/lists/partial" "$folder/cache"
        apt-get "${options[@]}" -qq update >&2
        touch "$folder/updated"
    fi
    "$1" "${options[@]}" "${@:2}"
}

# dependencies PATTERN PACKAGE...
dependencies() {
    private_apt apt-cache depends --important "${@:2}" | grep -oP "Depends: \K$1" | sort -u
}

# unpack FOLDER PACKAGE...: puts the packages' files into FOLDER without installing them.
# The folder appears only when it is complete, and is then kept.
unpack() {
    local folder=$1 deb
    [[ ! -d $folder ]] || return 0
    say "Unpacking ${*:2}"
    rm -rf "$folder.part"
    mkdir -p "$folder.part"
    (cd "$folder.part" && private_apt apt-get -qq download "${@:2}")
    for deb in "$folder.part"/*.deb; do
        dpkg-deb --extract "$deb" "$folder.part"
        rm "$deb"
    done
    mv "$folder.part" "$folder"
}

# debian_root FOLDER MMDEBSTRAP_OPTION...: this machine's Debian release, from its own sources.
debian_root() {
    local sources
    # shellcheck disable=SC2016 # apt fills these in
    sources=$(private_apt apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) $(COMPONENT)' \
        'Origin: Debian' 'Created-By: Packages' 'Component: main' | sort -u)
    [[ -n $sources ]] || die "this machine's apt has no Debian source"
    as_root rm -rf --one-file-system "$1"
    # In a mount namespace of its own, nothing stays mounted if it is interrupted.
    as_root unshare --mount mmdebstrap --quiet "${@:2}" --aptopt='Acquire::Retries "3"' \
        --dpkgopt=force-unsafe-io "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" "$1" - \
        <<<"$sources"
}

# Repeats a command until it succeeds, for 20 seconds at most.
retry() {
    local _
    for _ in {1..100}; do
        if "$@"; then return; fi
        sleep 0.2
    done
    return 1
}
