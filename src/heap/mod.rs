//! A heap: allocating, freeing and resizing, for any thread at any time. It has no statics.
//!
//! The groups below go from the bottom up, and no two files use each other.

// A shard, which knows no thread.
mod chunks;
mod evidence;
mod pages;
mod recent;
mod shard;
mod size_class;
mod span;

// What shards do that may call the kernel.
mod giving;
mod growing;
mod large;
mod mapped;
mod request;
mod small;

// A thread cache, which is plain data.
mod cache;
mod sizing;
mod stack;

// Threads.
mod fork;
mod local;
mod pause;
mod registry;
mod slot;
mod state;
mod tending;
mod threads;

// What the program calls.
mod allocate;
mod free;
mod identify;
mod outside;
mod resize;
mod survey;
mod verify;

pub use local::{Local, OwnLocal};
pub use request::{Found, Kind, Request};
pub use resize::{is_growing, with_headroom};
pub use shard::SAMPLED;
pub use state::Heap;
pub use survey::{Extent, ExtentKind, LAYOUT, Memory, Totals, survey};
