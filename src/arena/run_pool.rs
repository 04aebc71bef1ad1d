//! One coalescing pool of free pages, shared by all sizes and all threads.

use super::{Arena, PAGE, Run, Source};
use crate::os::Lock;
use crate::os::buffer::{Buffer, Zeroable};
use crate::structures::runs::{Runs, Stretch};
use crate::structures::summary_tree;
use std::ops::Range;

// SAFETY: three integers.
unsafe impl Zeroable for Stretch {}

/// Lends runs of whole pages, the lowest that fit.
pub struct RunPool(Lock<Storage>);

struct Storage {
    free: Buffer<u64, 16>,
    tree: Buffer<Stretch, 32>,
    /// The page at which the arena ends.
    end: usize,
}

impl Storage {
    #[inline]
    fn runs(&mut self) -> Runs<'_> {
        Runs { free: &mut self.free, tree: &mut self.tree }
    }

    /// Grows the arena so that, with the free pages at its end, `pages` will fit.
    #[cold]
    fn grow(&mut self, arena: &Arena, pages: usize) -> Option<()> {
        let end = self.end;
        let missing = pages - self.runs().free_below(end);
        let offsets = arena.grow(missing * PAGE, PAGE, |len| {
            let (words, old_nodes) = ((len / PAGE).div_ceil(64), self.tree.len());
            self.tree.grow_to(summary_tree::nodes_for(words))?;
            summary_tree::grown(&mut self.tree, old_nodes);
            self.free.grow_to(words)
        })?;
        self.end = offsets.end / PAGE;
        self.runs().set(offsets.start / PAGE..offsets.end / PAGE, true);
        Some(())
    }

    #[inline]
    fn take(&mut self, arena: &Arena, pages: Range<usize>) -> Option<Range<usize>> {
        let dirty = arena.claim(pages.start * PAGE..pages.end * PAGE)?;
        self.runs().set(pages, false);
        Some(dirty)
    }
}

impl RunPool {
    pub const fn new() -> Self {
        Self(Lock::new(Storage { free: Buffer::EMPTY, tree: Buffer::EMPTY, end: 0 }))
    }
}

impl Default for RunPool {
    fn default() -> Self {
        Self::new()
    }
}

impl Source for RunPool {
    fn round(&self, len: usize) -> usize {
        len.next_multiple_of(PAGE)
    }

    fn allocate(&self, arena: &Arena, len: usize, align: usize) -> Option<Run> {
        let (pages, align) = (len / PAGE, align.div_ceil(PAGE));
        let mut storage = self.0.lock();
        let first = loop {
            match storage.runs().find(pages + align - 1) {
                Some(first) => break (first + align - 1) & !(align - 1),
                None => storage.grow(arena, pages + align - 1)?,
            }
        };
        let dirty = storage.take(arena, first..first + pages)?;
        Some(Run { start: arena.map().base() + first * PAGE, dirty })
    }

    unsafe fn free(&self, arena: &Arena, addresses: Range<usize>) {
        let offsets = arena.offsets(addresses);
        let mut storage = self.0.lock();
        storage.runs().set(offsets.start / PAGE..offsets.end / PAGE, true);
        // SAFETY: the caller has done with the pages.
        unsafe { arena.release(offsets) };
    }

    fn extend(&self, arena: &Arena, addresses: Range<usize>, new_len: usize) -> bool {
        let offsets = arena.offsets(addresses);
        let pages = offsets.end / PAGE..(offsets.start + new_len) / PAGE;
        let mut storage = self.0.lock();
        let end = storage.end;
        if pages.end > end
            && storage.runs().are_free(pages.start..end)
            && storage.grow(arena, pages.len()).is_none()
        {
            return false;
        }
        storage.runs().are_free(pages.clone()) && storage.take(arena, pages).is_some()
    }
}
