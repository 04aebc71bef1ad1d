//! What `POLYMALLOC_CHECK` adds to a heap: fences and a quarantine under `full`, and guard pages under `sampled`.
//! `run --leaks` adds labels. The only statics are about the process's standard error.

// What the modes share.
mod depot;
mod diagnosis;
mod label;
mod poison;
mod stack;
pub mod stderr;
mod tracer;
mod turn;

// The modes.
mod full;
mod labeller;
mod sampled;

// How a command reads their labels.
mod labelling;

pub use full::{Caller, Family, Full, Release, Session};
pub use label::Label;
pub use labeller::Labeller;
pub use labelling::{Labelling, Notice};
pub use sampled::Guards;
