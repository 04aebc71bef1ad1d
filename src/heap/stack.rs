//! One stack of a thread cache. Its owner pushes and pops with no lock and no atomic instruction, and yet
//! another thread can take the blocks of one that sleeps.
//!
//! The owner lowers `top` *before* it compares it with `bottom`. The other thread raises `bottom` out of reach,
//! has every thread pass a barrier, and then reads `top`. So either it sees that a block has gone, or the owner
//! sees that the stack is closed. This is the protocol of Cilk's work stealing, with the owner's fence moved
//! to the thief.

use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};

/// Set in `bottom` while the stack is closed.
const CLOSED: u32 = 1 << 30;

/// Positions are counted in words from the start of the cache. All zero is both empty and full, so a stack
/// that has never been used needs no test of its own.
#[repr(C, align(16))]
pub struct Stack {
    top: AtomicU32,
    bottom: AtomicU32,
    limit: AtomicU32,
    /// Where the array ends. `limit` is lower if the stack has shrunk.
    end: AtomicU32,
}

impl Stack {
    /// The owner takes the position of the top block.
    #[inline(always)]
    pub fn pop(&self) -> Option<usize> {
        let top = self.top.load(Relaxed).wrapping_sub(1);
        self.top.store(top, Relaxed);
        compiler_fence(SeqCst);
        if (top as i32) < self.bottom.load(Relaxed) as i32 {
            crate::os::loads::cold_path();
            self.top.store(top.wrapping_add(1), Release);
            return None;
        }
        Some(top as usize)
    }

    /// The owner lets `write` fill the position above the top, unless the stack is full.
    #[inline(always)]
    pub fn push(&self, write: impl FnOnce(usize)) -> bool {
        let top = self.top.load(Relaxed);
        if top >= self.limit.load(Relaxed) {
            return false;
        }
        write(top as usize);
        // Last, so that the stack is sound at any instant at which another thread forks, or takes its blocks.
        self.top.store(top + 1, Release);
        true
    }

    /// The positions that hold blocks. Only a push or a pop may run meanwhile.
    #[inline]
    pub fn held(&self) -> Range<usize> {
        Self::held_between(self.bottom.load(Relaxed), self.top.load(Acquire))
    }

    /// The same from a copy of its words, in the order of its fields.
    #[inline]
    pub fn held_between(bottom: u32, top: u32) -> Range<usize> {
        let bottom = bottom & !CLOSED;
        bottom as usize..(top as i32).max(bottom as i32) as usize
    }

    /// Makes every later push and pop fail.
    pub fn close(&self) {
        self.bottom.store(self.bottom.load(Relaxed) | CLOSED, Relaxed);
        self.limit.store(0, Relaxed);
    }

    /// Takes the blocks of a stack that was closed before the last barrier. The owner may still finish a push
    /// or a pop that it had begun, at the end of the range.
    pub fn steal(&self) -> Range<usize> {
        let held = self.held();
        self.bottom.store(held.end as u32 | CLOSED, Relaxed);
        held
    }

    /// The rest is for the owner of an open stack, or for anyone if it has no owner.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.limit.load(Relaxed).saturating_sub(self.bottom.load(Relaxed)) as usize
    }

    #[inline]
    pub fn array(&self) -> Range<usize> {
        self.bottom.load(Relaxed) as usize..self.end.load(Relaxed) as usize
    }

    #[inline]
    pub fn is_used(&self) -> bool {
        self.end.load(Relaxed) != 0
    }

    #[inline]
    pub fn set_len(&self, len: usize) {
        self.top.store(self.bottom.load(Relaxed) + len as u32, Release);
    }

    pub fn set(&self, array: Range<usize>, capacity: usize, len: usize) {
        self.bottom.store(array.start as u32, Relaxed);
        self.end.store(array.end as u32, Relaxed);
        self.limit.store((array.start + capacity) as u32, Relaxed);
        self.set_len(len);
    }
}
