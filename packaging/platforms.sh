# shellcheck shell=bash disable=SC2034 # the variables are for the scripts that source this
# The platforms that rtugate is built for, and the Rust that builds each. Source lib.sh first.

# platform NAME: sets `triple` for Rust, `gnu` for GCC, and `debian` for the C library's packages.
platform() {
    case $1 in
    arm64) triple=aarch64-unknown-linux-gnu gnu=aarch64-linux-gnu debian=arm64 ;;
    armv7 | armhf) triple=armv7-unknown-linux-gnueabihf gnu=arm-linux-gnueabihf debian=armhf ;;
    # Debian's hard-float C library needs ARMv7, so this one computes with floats in software.
    armv6) triple=arm-unknown-linux-gnueabi gnu=arm-linux-gnueabi debian=armel ;;
    amd64) triple=x86_64-unknown-linux-gnu gnu=x86_64-linux-gnu debian=amd64 ;;
    *) die "there is no platform '$1'. Choose arm64, armv7, armv6 or amd64" ;;
    esac
}

is_native() {
    [[ $(rustc --print host-tuple) == "$triple" ]]
}

has_rust_target() {
    [[ -d $(rustc --print target-libdir --target "$triple") ]]
}

# platform_cargo COMMAND ARGUMENT...: runs cargo for the platform, and sets `built` to the folder
# that has one folder for each profile.
platform_cargo() {
    local variable version sysroot
    if is_native; then
        built=$TARGET
        cargo "$1" --target-dir "$TARGET" "${@:2}"
        return
    fi

    need "gcc-${gnu//_/-}" "libc6-dev-$debian-cross"
    variable=CARGO_TARGET_$(tr a-z- A-Z_ <<<"$triple")
    export "${variable}_LINKER=$gnu-gcc"
    if has_rust_target; then
        built=$TARGET/$triple
        cargo "$1" --target "$triple" --target-dir "$TARGET" "${@:2}"
        return
    fi

    say "This Rust lacks $triple ('rustup target add $triple' adds it): using Debian's."
    need rustc-web cargo-web
    built=$TARGET/debian-rust/$triple
    local command=(/usr/bin/cargo "$1" --target "$triple" --target-dir "$TARGET/debian-rust")
    if [[ $debian == armel ]]; then
        # Debian's standard library for armel is for ARMv5, which lacks the 64-bit atomics that we use.
        need rust-web-src
        env RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1 "${command[@]}" -Zbuild-std=std,panic_unwind "${@:2}"
    else
        version=$(dpkg-query -Wf '${Version}' rustc-web)
        sysroot=$TARGET/debian-rust/std-$debian-$version
        unpack "$sysroot" "libstd-rust-web-dev:$debian=$version"
        env RUSTC=/usr/bin/rustc "${variable}_RUSTFLAGS=--sysroot $sysroot/usr" "${command[@]}" "${@:2}"
    fi
}

# Prints the path of a program that runs on this machine, to write the manual pages and completions.
native_program() {
    if [[ -z ${NATIVE_PROGRAM:-} ]]; then
        cargo build --locked --target-dir "$TARGET" || return
    fi
    echo "${NATIVE_PROGRAM:-$TARGET/debug/rtugate}"
}

# write_manuals PROGRAM FOLDER: the manual pages and completions, laid out as in /usr/share.
write_manuals() {
    "$1" completions bash | install -D -m 644 /dev/stdin "$2/bash-completion/completions/rtugate"
    "$1" completions zsh | install -D -m 644 /dev/stdin "$2/zsh/vendor-completions/_rtugate"
    "$1" completions fish | install -D -m 644 /dev/stdin "$2/fish/vendor_completions.d/rtugate.fish"
    "$1" man "$2/man/man1"
    gzip -9n "$2"/man/man1/*
}

# output_folder KIND PROFILE: only release builds go where a user will look for them.
output_folder() {
    if [[ $2 == release ]]; then echo "$TARGET/$1"; else echo "$TARGET/$1-$2"; fi
}
