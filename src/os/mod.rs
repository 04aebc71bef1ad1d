//! The system: its calls, the lock and the thread's slot.

pub mod arch;
pub mod buffer;
pub mod futex;
pub mod hash;
mod line;
pub mod loads;
mod lock;
pub mod mapped;
mod mapping;
pub mod memory;
pub mod process;
pub mod syscall;
pub mod thread;

// Rust's runtime refers to the unwinder. Taking it statically spares every program the loading of libgcc_s.
#[cfg(feature = "c-abi")]
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

pub use line::Line;
pub use lock::Lock;
pub use mapping::Mapping;
