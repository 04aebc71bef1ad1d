//! The pool strategy: pools of buffers, created from the sizes that the program asks for.
//!
//! A request takes the smallest pool that fits, if its buffers are at most twice the size; otherwise it
//! founds a new pool. Within a pool the last buffer freed is the first reused. A pool grows by a span of
//! pages at a time and returns each span that empties, so it never runs out. Large blocks are page runs.

use super::classes::{Scale, span_of_pages};
use super::notes::Note;
use super::shelf::{Shelf, serve_from_shelves};
use super::tracker::{Blocks, Tracker};
use super::{BINS, Strategy};
use crate::arena::{Arena, Bin, Class, Geometry, PAGE, RunPool};
use crate::fault::{Call, Fault};
use crate::structures::pool::{Buffers, Choice, Links, Offer, Rules};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

/// Buffer sizes are exact to 16 bytes, or above 1 KiB to a 32nd. That bounds the number of pools.
const SIZES: Scale = Scale { steps_log: 5 };
const RULES: Rules = Rules { max_pools: BINS - 1, max_buffer: super::MAX_SMALL, doubling: false };

const _: () = assert!(SIZES.step_for(RULES.max_buffer) <= RULES.max_pools);

pub struct Pools {
    source: RunPool,
    /// Pool `id` has bin `id + 1`. Sizes are appended and never change; zero ends the list.
    buffer_sizes: [AtomicU32; RULES.max_pools],
    shelves: [Shelf<Buffers>; BINS],
}

impl Pools {
    #[expect(clippy::new_without_default, reason = "a strategy is made in a static")]
    pub const fn new() -> Self {
        Self {
            source: RunPool::new(),
            buffer_sizes: [const { AtomicU32::new(0) }; RULES.max_pools],
            shelves: [const { Shelf::new() }; BINS],
        }
    }

    /// Each pool's buffer size, oldest first.
    pub fn sizes(&self) -> impl Iterator<Item = usize> + Clone {
        self.buffer_sizes.iter().map(|size| size.load(Relaxed) as usize).take_while(|&size| size != 0)
    }

    fn class(&self, bin: Bin) -> Class {
        span_of_pages(bin, self.block_size(bin))
    }
}

impl Strategy for Pools {
    fn geometry(&self) -> Geometry {
        Geometry { granule_shift: PAGE.ilog2(), note_bytes: size_of::<Note<Buffers>>(), huge_after: 4 << 20 }
    }

    fn bin_for(&self, size: usize, align: usize) -> Option<Bin> {
        // The answer stands for every request that rounds up to `size`, so it must suit the least.
        let (asked, need) = (size - 15, SIZES.size_of(SIZES.step_for(size)));
        loop {
            let count = self.sizes().count();
            let offer = |buffer_size| Offer { buffer_size, available: buffer_size & (align - 1) == 0 };
            match RULES.choose(asked, need, self.sizes().take(count).map(offer)) {
                Choice::Use(id) => return Some(id as Bin + 1),
                // Whether we found this pool or another thread founds one first, we choose again.
                Choice::Create(size) => {
                    _ = self.buffer_sizes[count].compare_exchange(0, size as u32, Relaxed, Relaxed)
                }
                Choice::Refuse => return None,
            }
        }
    }

    fn block_size(&self, bin: Bin) -> usize {
        self.buffer_sizes[usize::from(bin) - 1].load(Relaxed) as usize
    }

    serve_from_shelves!();
}

/// A free buffer holds its link in its first word, with a copy inverted so that a stray write shows.
impl Links for Blocks<'_> {
    #[inline]
    fn get(&self, buffer: u16) -> u16 {
        let address = self.address(buffer.into());
        // SAFETY: the stack names only free buffers of its span.
        let [link, inverted] = unsafe { *(address as *const [u32; 2]) };
        if link != !inverted || link as usize >= self.class.capacity() {
            Fault::WriteAfterFree.stop(Call::Malloc, address, Some(self.class.size()));
        }
        link as u16
    }

    #[inline]
    fn set(&mut self, buffer: u16, link: u16) {
        // SAFETY: the buffer has just been freed.
        unsafe { *(self.address(buffer.into()) as *mut [u32; 2]) = [link.into(), !u32::from(link)] };
    }
}

impl Tracker for Buffers {
    const LAST_FREED_FIRST: bool = true;

    fn new(capacity: usize) -> Self {
        Buffers::new(capacity as u16)
    }

    #[inline]
    fn take_used(&mut self, blocks: Blocks, out: &mut [usize]) {
        let mut stack = *self;
        for (slot, buffer) in out.iter_mut().rev().zip(std::iter::from_fn(|| stack.take(&blocks))) {
            *slot = blocks.address(buffer.into());
        }
        *self = stack;
    }

    #[inline]
    fn take_new(&mut self, count: usize) {
        Buffers::take_new(self, count as u16);
    }

    #[inline]
    fn put(&mut self, mut blocks: Blocks, freed: &[usize]) -> usize {
        let (mut stack, Blocks { start, class }) = (*self, blocks);
        let offsets = freed.iter().take(stack.in_use()).map(|block| block.wrapping_sub(start));
        for offset in offsets.take_while(|&offset| offset < class.capacity() * class.size()) {
            stack.put(class.index(offset) as u16, &mut blocks);
        }
        std::mem::replace(self, stack).in_use() - stack.in_use()
    }

    fn is_free(&self, blocks: Blocks, index: usize) -> bool {
        Buffers::is_free(self, index as u16, &blocks)
    }

    #[inline]
    fn lent(&self) -> usize {
        self.in_use()
    }

    #[inline]
    fn touched(&self) -> usize {
        Buffers::touched(self)
    }
}
