//! A slot: what the heap knows of one thread, and the right to rearrange its cache.
//!
//! Nobody waits for a slot. A thread that finds its own held, by one that is emptying the cache, makes do
//! without the cache for that one call.

use crate::os::segments::Zeroable;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// How far another thread has got with emptying a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Open,
    /// Its stacks are closed, and its owner has not been back since.
    Closed,
    Emptied,
}

#[repr(C, align(64))]
pub struct Slot {
    /// The address of its cache, or zero. The holder changes it.
    pub cache: AtomicUsize,
    /// Its thread's [`crate::os::thread::id`], or zero.
    pub thread: AtomicUsize,
    held: AtomicU32,
    stage: AtomicU32,
    /// The number of barriers that had begun when it was closed.
    closed_after: AtomicUsize,
    /// The kernel's number for the thread, if anyone is to ask whether it lives.
    pub kernel_id: AtomicU32,
    /// Not zero while its thread forks, and so may be the one that a child has.
    pub(super) is_forking: AtomicU32,
    /// These belong to the registry's lock. A link is one more than an index.
    pub(super) shard: AtomicU32,
    pub(super) next: AtomicU32,
}

// SAFETY: integers.
unsafe impl Zeroable for Slot {}

pub struct Held<'a>(&'a Slot);

impl Slot {
    #[inline]
    pub fn hold(&self) -> Option<Held<'_>> {
        self.held.compare_exchange(0, 1, Acquire, Relaxed).is_ok().then(|| Held(self))
    }

    pub fn is_held(&self) -> bool {
        self.held.load(Acquire) != 0
    }

    /// Takes over from a holder that did not come along into a child of `fork`.
    pub fn inherit(&self) -> Held<'_> {
        Held(self)
    }

    #[inline]
    pub fn stage(&self) -> Stage {
        match self.stage.load(Relaxed) {
            0 => Stage::Open,
            1 => Stage::Closed,
            _ => Stage::Emptied,
        }
    }
}

impl Held<'_> {
    /// Notes that the stacks have been closed, after `barriers` had begun.
    pub fn close(&self, barriers: usize) {
        self.0.closed_after.store(barriers, Relaxed);
        self.set_stage(Stage::Closed);
    }

    /// Whether the stacks have been closed since before the barrier with this number began.
    pub fn is_closed_for(&self, barrier: usize) -> bool {
        self.stage() == Stage::Closed && self.0.closed_after.load(Relaxed) <= barrier
    }

    pub fn set_stage(&self, stage: Stage) {
        self.0.stage.store(stage as u32, Relaxed);
    }
}

impl std::ops::Deref for Held<'_> {
    type Target = Slot;

    #[inline]
    fn deref(&self) -> &Slot {
        self.0
    }
}

impl Drop for Held<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.held.store(0, Release);
    }
}
