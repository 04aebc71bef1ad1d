//! All that depends on the CPU, and all the assembly. Each file here offers the same names.
//!
//! The macros that expand to `naked_asm!` are whole bodies of naked functions. They take the Rust functions
//! that they call as arguments, so this layer knows none above it. Each body that can be called through a pointer
//! starts with a landing pad, for builds that have the compiler protect branches.
#![cfg_attr(any(test, not(feature = "c-abi")), allow(unused_macros, unused_imports))]

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
mod cpu;

pub use cpu::*;

#[cfg(not(all(
    target_os = "linux",
    target_pointer_width = "64",
    target_endian = "little",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("polymalloc runs on 64-bit Linux, on x86-64 and little-endian aarch64");

/// What tells a [`trampoline`] from other code.
pub const TRAMPOLINE_MARK: [u8; 4] = *b"poly";

/// As [`address_of`], for a symbol that the process may lack. It is then null, and the library still loads.
macro_rules! weak_address_of {
    ($symbol:literal) => {
        $crate::os::arch::address_of!($symbol, concat!(".weak ", $symbol))
    };
}
pub(crate) use weak_address_of;

/// Gives the code that follows a second name, `{symbol}.ours`, which no other object can take over.
macro_rules! private_label {
    ($symbol:literal) => {
        $crate::os::arch::private_label!($symbol, ".ours")
    };
    ($symbol:literal, $suffix:literal) => {
        concat!(".globl ", $symbol, $suffix, "; .hidden ", $symbol, $suffix, "; ", $symbol, $suffix, ":")
    };
}
pub(crate) use private_label;

/// Defines the word `{symbol}.next`, which starts as the process's address of `$target` and may be changed.
macro_rules! switch_word {
    ($symbol:literal, $target:literal) => {
        concat!(
            ".pushsection .data.switches, \"aw\", %progbits; .balign 8\n",
            $crate::os::arch::private_label!($symbol, ".next"),
            ".quad ",
            $target,
            "; .popsection",
        )
    };
}
pub(crate) use switch_word;

/// What a C++ compiler would write to describe [`call_catching`]: one call, and a `catch (...)` around it.
macro_rules! catch_table {
    () => {
        concat!(
            ".pushsection .gcc_except_table, \"a\", %progbits\n",
            ".Lcatch_table:\n",
            ".byte 0xff\n",     // landing pads count from the function's start
            ".byte 0x03, 12\n", // types are 32 bits, and their list ends 12 bytes on
            ".byte 0x01, 4\n",  // call sites are LEB128, and take 4 bytes: start, length, landing pad, action
            ".byte 0, .Lcatch_landing - .Lcatch_start, .Lcatch_landing - .Lcatch_start, 1\n",
            ".byte 1, 0\n", // the one action: catch type 1,
            ".long 0\n",    // which is anything
            ".popsection",
        )
    };
}
pub(crate) use catch_table;
