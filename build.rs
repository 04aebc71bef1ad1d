//! Link arguments for the shared library, and the place of this source for the command, which builds one too.
//!
//! The arguments are not given as `rustc-link-arg-cdylib`, which Cargo hands on to every dependent: a user's own
//! shared library would take our soname. `-Bsymbolic` is left out on purpose: when a program replaces
//! one C++ operator, ours must call that one.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::metadata=source={}", env!("CARGO_MANIFEST_DIR"));
    println!("cargo::rustc-link-arg=-Wl,-soname,libpolymalloc.so.0");
    // Blocks, thread destructors and fork handlers outlive a `dlclose`, so the code must too.
    println!("cargo::rustc-link-arg=-Wl,-z,nodelete");
    // The layout only saves memory, and of the linkers that one can choose, gold and mold reject it.
    let flags = std::env::var("CARGO_ENCODED_RUSTFLAGS").unwrap_or_default();
    if !flags.contains("gold") && !flags.contains("mold") {
        println!("cargo::rerun-if-changed=layout.ld");
        println!("cargo::rustc-link-arg=-T{}/layout.ld", env!("CARGO_MANIFEST_DIR"));
    }
}
