//! Keeps the heap's memory mapped while a thread looks at a block that is not its own.
//!
//! Whoever unmaps first takes the memory out of the heap's tables, and then waits for a pin on it. Whoever looks
//! first pins, and then asks the tables. So one of the two sees the other.

use super::table::patience;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicUsize, fence};

/// The address of the block that is being looked at, or zero.
pub struct Pin(AtomicUsize);

impl Pin {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Runs `look` with the block at `address` pinned, unless another block is.
    pub fn with<T>(&self, address: usize, look: impl FnOnce() -> Option<T>) -> Option<T> {
        self.0.compare_exchange(0, address, SeqCst, Relaxed).ok()?;
        fence(SeqCst);
        let outcome = look();
        self.clear();
        outcome
    }

    /// Waits while a block that starts among `addresses` is pinned. But a look can be held up by the program, which
    /// may serve the faults in its own blocks, so this does not wait for ever.
    pub fn await_release(&self, addresses: Range<usize>) {
        fence(SeqCst);
        let mut wait = patience();
        while addresses.contains(&self.0.load(SeqCst)) && wait() {}
    }

    pub fn clear(&self) {
        self.0.store(0, Release);
    }
}
