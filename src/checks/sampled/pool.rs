//! The slots, and what is known of the block in each.

use crate::checks::stack::Stack;
use crate::checks::turn::{Later, Turn};
use crate::host::unwind::Unwinder;
use crate::os::mapped::MappedVec;
use crate::os::memory;
use crate::os::segments::Zeroable;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};

pub const SLOTS: usize = 512;
pub const SLOT_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Unused,
    Live,
    /// Freed, and its pages are being closed.
    Closing,
    Freed,
}

/// A slot's latest block.
#[derive(Clone, Copy)]
pub(super) struct Guarded {
    pub(super) slot: usize,
    pub(super) pointer: usize,
    pub(super) size: usize,
    pub(super) state: State,
}

impl Guarded {
    pub(super) fn end(&self) -> usize {
        self.pointer + self.size
    }

    pub(super) fn pages(&self) -> Range<usize> {
        let page = memory::page_size();
        self.pointer / page * page..(self.pointer + self.size.max(1)).next_multiple_of(page)
    }

    pub(super) fn sides(&self) -> [Range<usize>; 2] {
        [self.end()..self.pages().end, self.pages().start..self.pointer]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Use {
    pub(super) site: usize,
    /// The count of frees, when its last block's was.
    pub(super) freed_at: u64,
}

// SAFETY: integers.
unsafe impl Zeroable for Use {}
// SAFETY: integers.
unsafe impl Zeroable for [Stack; 2] {}

/// What can be done without. It is of use whenever its holder is stopped, so a child of `fork` keeps it.
pub(super) struct Notes {
    pub(super) unwinder: Option<Unwinder>,
    pub(super) uses: MappedVec<Use>,
    /// Where each slot's block was allocated, and freed.
    pub(super) stacks: MappedVec<[Stack; 2]>,
    pub(super) frees: u64,
}

pub struct Guards {
    /// Where the first guard is, or zero before the first block.
    pub(super) base: AtomicUsize,
    /// A block may be chosen when the clock has reached this.
    pub(super) next_ms: AtomicU64,
    pub(super) notes: Turn<Later<Notes>>,
    /// Each slot's block: its distance from `base`, its size and its state.
    pub(super) blocks: [AtomicUsize; SLOTS],
}

pub(super) fn stride() -> usize {
    SLOT_BYTES + memory::page_size()
}

pub(super) fn reserved_bytes() -> usize {
    SLOTS * stride() + memory::page_size()
}

impl Guards {
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self {
            base: AtomicUsize::new(0),
            next_ms: AtomicU64::new(0),
            notes: Turn::new(Later::new()),
            blocks: [const { AtomicUsize::new(0) }; SLOTS],
        }
    }

    #[inline]
    pub fn holds(&self, address: usize) -> bool {
        let base = self.base.load(Acquire);
        base != 0 && address.wrapping_sub(base) < reserved_bytes()
    }

    pub(super) fn block(&self, slot: usize) -> Guarded {
        let word = self.blocks[slot].load(Acquire);
        let state = [State::Unused, State::Live, State::Closing, State::Freed][word & 3];
        Guarded {
            slot,
            pointer: self.base.load(Relaxed) + (word >> 32),
            size: word as u32 as usize >> 2,
            state,
        }
    }

    pub(super) fn pack(&self, block: Guarded) -> usize {
        (block.pointer - self.base.load(Relaxed)) << 32 | block.size << 2 | block.state as usize
    }

    /// The block in the slot of `address`; or for a guard, whichever neighbour is nearer.
    pub(super) fn nearest(&self, address: usize) -> Option<Guarded> {
        let after = (address - self.base.load(Relaxed)) / stride();
        (after.saturating_sub(1)..SLOTS.min(after + 2))
            .map(|slot| self.block(slot))
            .filter(|block| block.state != State::Unused)
            .min_by_key(|block| block.pointer.saturating_sub(address) + address.saturating_sub(block.end()))
    }

    /// # Safety
    /// The caller is the only thread of a new child.
    pub unsafe fn after_fork(&self) {
        // SAFETY: the caller says so.
        unsafe { self.notes.force_open() };
    }
}
