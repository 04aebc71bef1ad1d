//! The program around us: its loader, its C++ runtime, its stacks and its files.

pub mod cxx_runtime;
pub mod file;
pub mod first_stderr;
pub mod loader;
pub mod output;
pub mod program;
pub mod residency;
#[cfg(feature = "c-abi")]
#[cfg_attr(test, allow(unused))]
pub mod trampoline;
pub mod unwind;
