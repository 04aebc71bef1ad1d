#!/usr/bin/env bash
# Installs what `make dist` and `make test-ports` need, on Debian for x86-64. What is there already is kept.
set -euo pipefail
cd "$(dirname "$0")/.."

usage() {
    cat <<'END'
usage: [TOOLCHAINS=DIRECTORY] scripts/toolchains.sh [--no-rustup]
  TOOLCHAINS   where to install (default: ~/.cache/polymalloc-toolchains)
  --no-rustup  take Rust from conda-forge without asking rustup first
END
}

refuse() {
    echo "toolchains.sh: $1" >&2
    exit 2
}

case $* in
'') try_rustup=1 ;;
--no-rustup) try_rustup='' ;;
-h | --help) usage && exit ;;
*) usage >&2 && exit 2 ;;
esac
home=${TOOLCHAINS:-${XDG_CACHE_HOME:-$HOME/.cache}/polymalloc-toolchains}
[[ $home =~ ^/[[:alnum:]/._+@-]+$ ]] || refuse "TOOLCHAINS must be an absolute path with no space or punctuation, not '$home'"
[[ $(uname -m) == x86_64 ]] || refuse "these compilers run on x86-64; here, make package builds for this machine"
command -v micromamba >/dev/null || refuse "micromamba is needed, for conda-forge's compilers and its glibc 2.17"

# Releases are built with the oldest Rust that the crates declare, which is what tests that declaration.
rust_version=$(sed -n 's/^rust-version = "\(.*\)"/\1.0/p' Cargo.toml)
readonly musl=x86_64-unknown-linux-musl musl_lib=/usr/lib/x86_64-linux-musl
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$home/bin"

from_debian() { # PACKAGE...
    [[ $(dpkg-query --show --showformat '${db:Status-Status}\n' "$@" 2>&1 | sort -u) != installed ]] || return 0
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" apt-get install -y -qq -o DPkg::Lock::Timeout=600 --no-install-recommends "$@"
}

from_conda() { # DIRECTORY PACKAGE...
    local directory=$1
    shift
    [[ $(cat "$directory/installed" 2>/dev/null) != "$*" ]] || return 0
    rm -rf "$directory"
    micromamba create --yes --quiet --prefix "$directory" --override-channels --channel conda-forge "$@"
    echo "$*" >"$directory/installed"
}

wrapper() { # NAME COMMAND...
    printf '#!/bin/sh\nexec %s "$@"\n' "$(printf "'%s' " "${@:2}")" >"$home/bin/$1"
    chmod +x "$home/bin/$1"
}

gcc_directory() { dirname "$("$home/gcc/bin/$1-conda-linux-gnu-gcc" -print-libgcc-file-name)"; }

# TARGET-cc, TARGET-c++ and TARGET-objcopy. conda's own specs would write its directory into every program.
compilers() { # TARGET FLAG...
    local cpu=${1%%-*}
    local tool=$home/gcc/bin/$cpu-conda-linux-gnu flags=("-specs=$home/$1/link.specs" "${@:2}")
    mkdir -p "$home/$1"
    sed -n '/^\*link_command:/,/^$/p' "$(gcc_directory "$cpu")/builtin.specs" >"$home/$1/link.specs"
    wrapper "$1-cc" "$tool-gcc" "${flags[@]}"
    wrapper "$1-c++" "$tool-g++" "${flags[@]}"
    wrapper "$1-objcopy" "$tool-objcopy"
}

# Programs are linked to glibc 2.17, in `sysroot`. The contract suite runs on the glibc of LOADER, in `runtime`.
glibc_target() { # CPU LOADER
    local target=$1-unknown-linux-gnu sysroot=$home/gcc/$1-conda-linux-gnu/sysroot
    compilers "$target"
    ln -sfn "$sysroot" "$home/$target/sysroot"
    rm -rf "$home/$target/runtime"
    mkdir "$home/$target/runtime"
    ln -s "${2%/*}"/lib{c,dl,m,pthread,rt}.so.? "$2" "$(gcc_directory "$1")"/lib{stdc++.so.6,gcc_s.so.1} \
        "$home/$target/runtime/"
    ln -s "$2" "$home/$target/runtime/ld.so"
}

# Debian's musl under the same GCC. That GCC's runtime asks so little of glibc 2.17 that musl can serve it.
musl_target() {
    local own=$home/$musl gcc
    gcc=$(gcc_directory x86_64)
    mkdir -p "$own"/{include,runtime}
    ln -sfn "$home"/gcc/x86_64-conda-linux-gnu/sysroot/usr/include/{linux,asm,asm-generic} "$own/include/"
    # Rust asks for a shared unwinder, which a bare Alpine does not have.
    ln -sf "$gcc/libgcc_eh.a" "$own/libgcc_s.a"
    compilers $musl -specs=$musl_lib/musl-gcc.specs "-L$own" "-idirafter$own/include" -Wl,--eh-frame-hdr
    # A C++ runtime for the tests alone. Its headers and its code each expect a little of glibc.
    mv "$home/bin/$musl-c++" "$own/g++"
    wrapper $musl-c++ "$own/g++" "-I$gcc/include/c++"{,/x86_64-conda-linux-gnu} \
        '-D__GLIBC_PREREQ(major,minor)=0' -D__locale_t=locale_t
    echo '.globl __strftime_l; __strftime_l: jmp strftime_l@PLT' >"$work/glue.s"
    "$home/bin/$musl-cc" -shared -o "$work/libstdc++.so.6" -Wl,-soname,libstdc++.so.6,-z,defs,-z,noexecstack \
        "$work/glue.s" -Wl,--whole-archive "$gcc/libstdc++.a" -Wl,--no-whole-archive
    mv "$work/libstdc++.so.6" "$own/runtime/"
    ln -sf runtime/libstdc++.so.6 "$own/libstdc++.so"
}

rust_from_rustup() {
    [[ $try_rustup ]] && command -v rustup >/dev/null || return
    rustup toolchain install "$rust_version" --no-self-update --profile minimal \
        --target aarch64-unknown-linux-gnu,$musl || return
    rm -rf "$home/rust"
    ln -s "$(rustup run "$rust_version" rustc --print sysroot)" "$home/rust"
}

# conda-forge has no standard library for musl. This builds one, and lays it out as rustup would.
rust_from_conda() {
    from_conda "$home/rust" "rust"{,-src,-std-aarch64-unknown-linux-gnu}"=$rust_version" sysroot_linux-64=2.17
    local gcc staged=$home/rust/lib/rustlib/staged
    gcc=$(gcc_directory x86_64)
    mkdir -p "$work/std/src"
    touch "$work/std/src/lib.rs"
    printf 'package = { name = "empty", edition = "2024" }\n' >"$work/std/Cargo.toml"
    (
        cd "$work/std"
        unset CARGO_TARGET_DIR CARGO_BUILD_BUILD_DIR CARGO_ENCODED_RUSTFLAGS
        PATH=$home/rust/bin:$PATH RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Cembed-bitcode=yes \
            cargo build --quiet --release --target $musl -Zbuild-std=std,panic_unwind,panic_abort \
            -Zprofile-rustflags --config 'profile.release.package.panic_abort.rustflags = ["-Cpanic=abort"]'
    )
    rm -rf "$staged" "$work/std/target/$musl"/release/deps/libempty-*
    mkdir -p "$staged/lib/self-contained"
    cp "$work/std/target/$musl"/release/deps/*.{rlib,rmeta} "$staged/lib/"
    cp $musl_lib/{*crt*.o,libc.a} "$gcc"/crt{begin,end}*.o "$staged/lib/self-contained/"
    cp "$gcc/libgcc_eh.a" "$staged/lib/self-contained/libunwind.a"
    mv "$staged" "$home/rust/lib/rustlib/$musl"
}

from_debian libc6-arm64-cross musl-tools qemu-user
from_conda "$home/gcc" gxx_impl_linux-{64,aarch64}=14 sysroot_linux-{64,aarch64}=2.17
glibc_target x86_64 "$home/gcc/x86_64-conda-linux-gnu/sysroot/lib64/ld-linux-x86-64.so.2"
# Under QEMU, the loader of glibc 2.17 crashes on pages above 4 KiB, whatever the program.
glibc_target aarch64 /usr/aarch64-linux-gnu/lib/ld-linux-aarch64.so.1
musl_target
if [[ ! -d $home/rust/lib/rustlib/$musl || $("$home/rust/bin/rustc" --version) != "rustc $rust_version "* ]]; then
    rust_from_rustup || rust_from_conda
fi
echo "The toolchains are in $home."
