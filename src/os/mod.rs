//! The only code that knows Linux, glibc or the CPU.

pub mod buffer;
pub mod futex;
mod line;
mod lock;
pub mod memory;
pub mod process;
pub mod syscall;
pub mod thread;

pub use line::Line;
pub use lock::Lock;
