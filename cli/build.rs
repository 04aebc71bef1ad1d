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
    let root = Path::new(&from_cargo("CARGO_MANIFEST_DIR")).join("..");
    for input in ["src", "build.rs", "layout.ld", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    // The outer Cargo holds the lock on its own directories.
    let directory = Path::new(&from_cargo("OUT_DIR")).join("library");
    let target = from_cargo("TARGET");
    // Naming the crate type leaves out the rlib, which would switch link-time optimisation off.
    let status = Command::new(from_cargo("CARGO"))
        .args(["rustc", "--locked", "--release", "--lib", "--crate-type", "cdylib", "--target", &target])
        .current_dir(&root)
        .env("CARGO_TARGET_DIR", &directory)
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "building libpolymalloc.so failed");
    directory.join(target).join("release/libpolymalloc.so")
}
