//! What `POLYMALLOC_CHECK` adds to a heap: fences and a quarantine under `full`, and guard pages under `sampled`.
//! Its only statics are about the process's standard error.

// What both modes use.
mod diagnosis;
mod poison;
mod stack;
pub mod stderr;
mod turn;

// The modes.
mod full;
mod sampled;

pub use full::{Caller, Family, Full, Release, Session};
pub use sampled::Guards;
