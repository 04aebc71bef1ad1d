//! A thread cache: plain data. For each size it has a stack of free blocks to allocate from, and one that
//! gathers other shards' blocks on their way back.
//!
//! A cache is one mapping. The stacks' arrays follow the header in the order in which they were needed, so a
//! thread that allocates little touches two pages of it:
//!
//! ```text
//! | history | the stacks' positions | array | array | …                    untouched |
//! ```

use super::stack::Stack;
use crate::arena::{Bin, Block, mark};
use crate::os::memory;
use crate::strategy::BINS;
use crate::structures::runs::{PageSet, runs_of, set_of};
use std::cell::Cell;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

const MAPPED_BYTES: usize = 512 << 10;
const WORD: usize = size_of::<Block>();
/// The room that is kept for the first array of each stack.
const RESERVE: usize = 2 * BINS * 32;

/// Which stack of a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackId(usize);

impl StackId {
    #[inline(always)]
    pub fn own(bin: Bin) -> Self {
        Self(2 * usize::from(bin))
    }

    #[inline(always)]
    pub fn outbound(bin: Bin) -> Self {
        Self(2 * usize::from(bin) + 1)
    }

    #[inline]
    pub fn bin(self) -> Bin {
        (self.0 / 2) as Bin
    }

    #[inline]
    pub fn is_outbound(self) -> bool {
        self.0 % 2 == 1
    }
}

/// What a cache remembers of its use. All zero is no history.
pub struct History {
    /// What the stacks would hold if all were full.
    pub capacity_bytes: Cell<usize>,
    pub capacity_blocks: Cell<usize>,
    /// Bytes of scattered frees, to shards that have lent nothing meanwhile.
    pub scattered: Cell<usize>,
    /// How often a stack could not grow, and the stack that shrank last to make room.
    pub refusals: Cell<usize>,
    pub victim: Cell<usize>,
    /// For each bin, the blocks that have overflowed since it last ran empty.
    pub overflowed: [Cell<u16>; BINS],
}

#[repr(C)]
pub struct Header {
    /// The words that arrays take up.
    pub(super) array_words: AtomicUsize,
    /// No stack from here up is used.
    pub(super) stack_count: AtomicUsize,
    history: History,
    pub(super) stacks: [Stack; 2 * BINS],
}

/// The address of a cache. Its owner may push and pop at any time. All else is for the holder of its slot.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Cache(NonNull<Header>);

impl Cache {
    /// Caches that lie side by side could make up a huge page, so one of `many` is kept from that.
    pub fn new(many: bool) -> Option<Self> {
        let address = memory::map(MAPPED_BYTES)?;
        if many {
            memory::advise_huge(address, MAPPED_BYTES, false);
        }
        // SAFETY: we have just mapped it, and zeros are an empty cache.
        let cache = unsafe { Self::at(address) }?;
        // A page that is read before it is written faults twice.
        cache.header().array_words.store(0, Relaxed);
        Some(cache)
    }

    /// # Safety
    /// `address` is zero, or that of a cache that stays mapped while the result is used.
    #[inline]
    pub unsafe fn at(address: usize) -> Option<Self> {
        NonNull::new(std::ptr::with_exposed_provenance_mut(address)).map(Self)
    }

    pub fn address(self) -> usize {
        self.0.addr().get()
    }

    /// # Safety
    /// Nothing names the cache any more.
    pub unsafe fn destroy(self) {
        // SAFETY: the caller says so.
        unsafe { memory::unmap(self.address(), MAPPED_BYTES) };
    }

    #[inline(always)]
    fn header<'a>(self) -> &'a Header {
        // SAFETY: a cache is unmapped only once nothing names it.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn history<'a>(self) -> &'a History {
        &self.header().history
    }

    #[inline(always)]
    pub fn stack<'a>(self, id: StackId) -> &'a Stack {
        // SAFETY: bins come from the strategy, which numbers them below `BINS`.
        unsafe { self.header().stacks.get_unchecked(id.0) }
    }

    /// The stacks that have an array.
    pub fn stacks(self) -> impl Iterator<Item = StackId> + Clone {
        (0..self.header().stack_count.load(Relaxed)).map(StackId).filter(move |&id| self.stack(id).is_used())
    }

    /// # Safety
    /// `position` lies in one of this cache's arrays.
    #[inline(always)]
    unsafe fn word<'a>(self, position: usize) -> &'a AtomicPtr<u8> {
        // SAFETY: the caller says so.
        unsafe { self.0.cast().add(position).as_ref() }
    }

    /// Hands out the block that was freed last.
    #[inline(always)]
    pub fn pop(self, bin: Bin) -> Option<Block> {
        let position = self.stack(StackId::own(bin)).pop()?;
        // SAFETY: below the top of a stack lie free blocks.
        unsafe {
            let block = Block::from_ptr(self.word(position).load(Relaxed));
            mark::erase(block);
            Some(block)
        }
    }

    /// Keeps a block, unless its stack is full.
    ///
    /// # Safety
    /// The block is of this stack's size, has its mark, and is not used again.
    #[inline(always)]
    pub unsafe fn push(self, id: StackId, block: Block) -> bool {
        // SAFETY: the stack gives a position in its array.
        self.stack(id).push(|position| unsafe { self.word(position) }.store(block.as_ptr(), Relaxed))
    }

    pub fn holds(self, id: StackId, block: Block) -> bool {
        // SAFETY: the positions lie in the stack's array.
        self.stack(id).held().any(|position| unsafe { self.word(position) }.load(Relaxed) == block.as_ptr())
    }

    /// # Safety
    /// The positions lie in one array, and the caller has them to itself.
    #[inline]
    pub unsafe fn blocks<'a>(self, positions: Range<usize>) -> &'a mut [Block] {
        // SAFETY: the caller says so.
        unsafe {
            std::slice::from_raw_parts_mut(self.0.cast().add(positions.start).as_ptr(), positions.len())
        }
    }

    /// Sets the limit of a stack that holds no more than that, and moves it if its array is too short.
    /// Returns false if there is no room.
    pub fn set_capacity(self, id: StackId, capacity: usize, block_size: usize) -> bool {
        let (header, stack, history) = (self.header(), self.stack(id), self.history());
        let (mut array, held, old_capacity) = (stack.array(), stack.held(), stack.capacity());
        if capacity > array.len() {
            let start = size_of::<Header>() / WORD + header.array_words.load(Relaxed);
            if start + capacity + if stack.is_used() { RESERVE } else { 0 } >= MAPPED_BYTES / WORD {
                return false;
            }
            array = start..start + capacity;
            // SAFETY: the new array lies in our mapping, after all others.
            unsafe {
                let words = self.0.cast::<Block>().as_ptr();
                words.add(start).copy_from_nonoverlapping(words.add(held.start), held.len());
            }
            header.array_words.store(header.array_words.load(Relaxed) + capacity, Relaxed);
            header.stack_count.store(header.stack_count.load(Relaxed).max(id.0 + 1), Relaxed);
        }
        stack.set(array, capacity, held.len());
        history
            .capacity_bytes
            .set(history.capacity_bytes.get() + capacity * block_size - old_capacity * block_size);
        history.capacity_blocks.set(history.capacity_blocks.get() + capacity - old_capacity);
        true
    }

    /// Makes the cache as new. Any blocks in it are forgotten.
    pub fn reset(self) {
        // Not only those in use: in a child of `fork`, one may be half reset.
        for id in (0..self.header().stack_count.load(Relaxed)).map(StackId) {
            self.stack(id).set(0..0, 0, 0);
            self.history().overflowed[usize::from(id.bin())].set(0);
        }
        let History { capacity_bytes, capacity_blocks, scattered, .. } = self.history();
        [capacity_bytes, capacity_blocks, scattered].into_iter().for_each(|count| count.set(0));
        [&self.header().array_words, &self.header().stack_count]
            .into_iter()
            .for_each(|count| count.store(0, Relaxed));
    }

    /// Gives back the pages of the arrays, after all blocks have been stolen or the cache has been reset. The
    /// word beside each stack's top stays, since its owner may be about to use it.
    pub fn discard_arrays(self) {
        const UNIT: usize = MAPPED_BYTES / PageSet::BITS as usize;
        let mut unused = set_of(size_of::<Header>().div_ceil(UNIT)..MAPPED_BYTES / UNIT);
        for top in self.stacks().map(|id| self.stack(id).held().start) {
            unused &=
                !set_of((top - 1) * WORD / UNIT..((top + 1) * WORD / UNIT + 1).min(MAPPED_BYTES / UNIT));
        }
        for units in runs_of(unused) {
            // SAFETY: nothing there is read before it is written again.
            unsafe {
                memory::discard(self.address() + units.start * UNIT..self.address() + units.end * UNIT)
            };
        }
    }
}
