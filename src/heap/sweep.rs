//! Where the sweep has got to. `purge/period.rs` moves it on.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

/// Threads race here. The worst that comes of it is a step that is taken twice.
#[repr(C)]
pub struct Sweep {
    /// How many there have been.
    pub count: AtomicUsize,
    /// When the period began, or zero.
    pub start_ms: AtomicU64,
    /// How many steps it has left: one for each owner, and then one for each chunk, from the top down.
    pub left: AtomicUsize,
    /// How many chunks there were when it began.
    pub chunks: AtomicUsize,
    /// The calls of `malloc_trim` in this period.
    pub trims: AtomicUsize,
    /// When a slice of it last began or ended.
    pub slice_us: AtomicU64,
    /// It leaves the idle pages between spans alone.
    pub spares_pages: AtomicBool,
    /// A thread of its own runs it.
    pub has_thread: AtomicBool,
}

impl Sweep {
    pub const fn new() -> Self {
        // SAFETY: integers and flags.
        unsafe { std::mem::zeroed() }
    }
}
