//! What `POLYMALLOC_CHECK` adds to a heap: fences and a quarantine under `full`, and guard pages under `sampled`.
//! It has no statics.
//!
//! The groups below go from the bottom up.

// What both modes use.
mod diagnosis;
mod poison;
mod stack;
mod turn;

// Every block checked.
mod depot;
mod family;
mod fence;
mod full;
mod quarantine;
mod tracer;

// A few blocks guarded.
mod guards;

pub use family::{Family, Release};
pub use full::{Caller, Full, Session};
pub use guards::Guards;
