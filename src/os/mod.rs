//! The only code that knows Linux, glibc or the CPU.

pub mod buffer;
pub mod cxx_runtime;
pub mod file;
pub mod first_stderr;
pub mod futex;
pub mod hash;
mod line;
pub mod loader;
pub mod loads;
mod lock;
pub mod mapped;
mod mapping;
pub mod memory;
pub mod output;
pub mod process;
pub mod program;
pub mod residency;
pub mod syscall;
pub mod thread;
#[cfg(feature = "c-abi")]
#[cfg_attr(test, allow(unused))]
pub mod trampoline;
pub mod unwind;

// Rust's runtime refers to the unwinder. Taking it statically spares every program the loading of libgcc_s.
#[cfg(feature = "c-abi")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

pub use line::Line;
pub use lock::Lock;
pub use mapping::Mapping;
