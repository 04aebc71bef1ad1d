//! `POLYMALLOC_CHECK=full`: every block is fenced, and once freed it is poisoned and waits in quarantine.
//!
//! The fences are checked when a block is freed or resized, the poison when it leaves the quarantine, and
//! everything at exit.

// The parts.
mod family;
mod fence;
mod quarantine;

// What a call does with them.
mod calls;
mod inspection;
mod session;
mod verdict;
mod waiting;

pub use family::{Family, Release};
pub(super) use fence::{Stacks, label};
pub use session::{Caller, Full, Session};
