//! A heap: allocating, freeing and resizing, for any thread at any time. It has no statics.
//!
//! Start with `allocate.rs`, `free.rs` and `resize.rs`. Each module here uses only those in the groups above it.

mod remote;
mod request;

mod huge;

mod shard;

mod large;
mod small;

mod found;
mod sweep;
mod thread;

mod state;

mod identify;
mod purge;

mod allocate;
mod free;
mod outside;
mod resize;
mod survey;

mod verify;

#[cfg(test)]
mod tests;

pub use found::{Found, Kind};
pub use remote::{Memory, element};
pub use request::Request;
pub use resize::{is_growing, with_headroom};
pub use small::{Errand, Owner, Span};
pub use state::{Gauges, Heap};
pub use survey::{Bits, Extent, ExtentKind, LAYOUT, Totals, survey, survey_chunk, survey_records};
pub use thread::{Local, OwnLocal};
