//! Builds the shared library for the command to carry inside, when the `embedded` feature asks.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(embedded)");
    // Tests and lints use the debug profile, and should not wait for a second, optimised library.
    if env::var_os("CARGO_FEATURE_EMBEDDED").is_some() && from_cargo("PROFILE") == "release" {
        println!("cargo::rustc-env=EMBEDDED_LIBRARY={}", build_library().display());
        println!("cargo::rustc-cfg=embedded");
    }
}

fn from_cargo(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}

fn build_library() -> PathBuf {
    // A checkout, or wherever Cargo has unpacked the library's crate.
    let root = PathBuf::from(from_cargo("DEP_POLYMALLOC_SOURCE"));
    for input in ["src", "build.rs", "layout.ld", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    // The outer Cargo holds the lock on its own directories.
    let directory = Path::new(&from_cargo("OUT_DIR")).join("library");
    let target = from_cargo("TARGET");
    // For musl, Rust links the C library statically unless it is told not to, and then makes no shared library.
    let inherited = from_cargo("CARGO_ENCODED_RUSTFLAGS");
    let flags = inherited
        .split_terminator('\x1f')
        .chain(["-Ctarget-feature=-crt-static"])
        .collect::<Vec<_>>()
        .join("\x1f");
    // Naming the crate type leaves out the rlib, which would switch link-time optimisation off.
    let status = Command::new(from_cargo("CARGO"))
        .args(["rustc", "--locked", "--release", "--lib", "--crate-type", "cdylib", "--target", &target])
        .current_dir(&root)
        .env("CARGO_ENCODED_RUSTFLAGS", flags)
        .env("CARGO_TARGET_DIR", &directory)
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "building libpolymalloc.so failed");
    directory.join(target).join("release/libpolymalloc.so")
}
