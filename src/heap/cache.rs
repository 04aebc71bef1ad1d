//! A thread's cache: for each bin, a stack of free blocks.
//!
//! A cache is one mapping. The header comes first, and the stacks' arrays follow in the order in which
//! they were needed, so a thread that allocates little touches two pages of it:
//!
//! ```text
//! | the stacks' positions | counters | array | array | …                    untouched |
//! ```

use super::gate::Pass;
use super::sizing::History;
use super::{ARENA, lifecycle};
use crate::arena::{Bin, mark};
use crate::os::loads::Settled;
use crate::os::{memory, thread};
use crate::strategy::BINS;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

const MAPPED_BYTES: usize = 512 << 10;
const WORDS: u32 = (MAPPED_BYTES / 8) as u32;

/// No stack starts with room for more blocks than this.
pub const MOST_AT_FIRST: usize = 32;

/// One bin's stack. Positions are counted in words from the start of the cache. All zero is both empty
/// and full, so a bin that has never been used, and a thread that has no cache, need no test of their own.
///
/// Only the owner writes these. They are atomic because a survey reads them.
#[derive(Clone, Copy)]
struct Stack<'a> {
    top: &'a AtomicU32,
    bottom: &'a AtomicU32,
    limit: &'a AtomicU32,
    /// Where the array ends. `limit` is lower if the stack has shrunk.
    end: &'a AtomicU32,
}

impl Stack<'_> {
    fn capacity(&self) -> usize {
        (self.limit.load(Relaxed) - self.bottom.load(Relaxed)) as usize
    }

    fn len(&self) -> usize {
        (self.top.load(Relaxed) - self.bottom.load(Relaxed)) as usize
    }
}

/// Each field of the stacks is an array of its own, which the CPU can index by bin with no shift.
#[repr(C)]
struct Header {
    tops: [AtomicU32; BINS],
    bottoms: [AtomicU32; BINS],
    limits: [AtomicU32; BINS],
    ends: [AtomicU32; BINS],
    /// The words that arrays take up.
    array_words: Cell<u32>,
    /// What the stacks would hold if all were full.
    capacity_bytes: Cell<usize>,
    capacity_blocks: Cell<usize>,
    history: History,
    until_sample: Cell<usize>,
}

const HEADER_WORDS: u32 = (size_of::<Header>() / 8) as u32;

/// The address of a cache, or of blank memory that reads as a cache with no room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cache(usize);

/// The calling thread's [`Cache`].
pub const SLOT: thread::Slot<0> = thread::Slot;

/// How far into the blank memory a thread's slot may point.
pub const BLANK_SLACK: usize = thread::BLANK_BYTES - size_of::<Header>();

impl Cache {
    #[inline(always)]
    pub fn current() -> Self {
        Self(SLOT.get())
    }

    #[inline(always)]
    fn header<'a>(self) -> &'a Header {
        // SAFETY: a cache is unmapped only once nothing names it, and zeros are a valid header.
        unsafe { &*(self.0 as *const Header) }
    }

    #[inline(always)]
    fn stack<'a>(self, bin: Bin) -> Stack<'a> {
        let header = self.header();
        // SAFETY: bins come from the strategy, which numbers them below `BINS`.
        let of = |array: &'a [AtomicU32; BINS]| unsafe { array.get_unchecked(usize::from(bin)) };
        Stack {
            top: of(&header.tops),
            bottom: of(&header.bottoms),
            limit: of(&header.limits),
            end: of(&header.ends),
        }
    }

    /// # Safety
    /// `position` lies in one of this cache's arrays.
    #[inline(always)]
    unsafe fn word<'a>(self, position: usize) -> &'a AtomicUsize {
        // SAFETY: the caller says so.
        unsafe { &*(self.0 as *const AtomicUsize).add(position) }
    }

    /// Hands out the block that was freed last.
    #[inline(always)]
    pub fn pop(self, bin: Bin) -> Option<usize> {
        self.pop_aligned(bin, 1)
    }

    /// As [`Self::pop`], if that block lies at a multiple of `align`.
    #[inline(always)]
    pub fn pop_aligned(self, bin: Bin, align: usize) -> Option<usize> {
        let stack = self.stack(bin);
        // SAFETY: only this thread writes its stacks.
        let (top, bottom) = unsafe { (stack.top.settled(), stack.bottom.settled()) };
        if top == bottom {
            return None;
        }
        // SAFETY: below the top of a stack lie free blocks.
        unsafe {
            let block = self.word(top as usize - 1).load(Relaxed);
            if block & (align - 1) != 0 {
                return None;
            }
            stack.top.store(top - 1, Relaxed);
            mark::erase(block);
            std::hint::assert_unchecked(block != 0);
            Some(block)
        }
    }

    /// Keeps a block, unless its stack is full.
    ///
    /// # Safety
    /// The block is of this bin's size, has its mark, and is not used again.
    #[inline(always)]
    pub unsafe fn push(self, bin: Bin, block: usize) -> bool {
        let stack = self.stack(bin);
        // SAFETY: only this thread writes its stacks.
        let (top, limit) = unsafe { (stack.top.settled(), stack.limit.settled()) };
        if top == limit {
            return false;
        }
        // SAFETY: the top is below the limit.
        unsafe { self.word(top as usize) }.store(block, Relaxed);
        // Last, so that the stack is sound at any instant at which another thread forks.
        stack.top.store(top + 1, Release);
        true
    }
}

/// A cache that is real, and not blank memory. Except where a method says otherwise, only the thread
/// that owns it may use it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Owned(Cache);

impl Owned {
    /// Caches that lie side by side could make up a huge page, so one of `many` is kept from that.
    pub fn new(many: bool) -> Option<Self> {
        let address = memory::map(MAPPED_BYTES)?;
        if many {
            memory::advise_huge(address, MAPPED_BYTES, false);
        }
        // A page that is read before it is written faults twice.
        Cache(address).header().tops[0].store(0, Relaxed);
        // SAFETY: the header lies in the new mapping.
        unsafe { Cache(address).header().array_words.as_ptr().write_volatile(0) };
        Some(Self(Cache(address)))
    }

    /// # Safety
    /// The cache is empty, and nothing names it any more.
    pub unsafe fn destroy(self) {
        // SAFETY: the caller says so.
        unsafe { memory::unmap(self.0.0, MAPPED_BYTES) };
    }

    /// The calling thread's cache, if it has one.
    #[inline]
    pub fn current() -> Option<Self> {
        let cache = Cache::current();
        (cache.0.wrapping_sub(thread::blank()) >= thread::BLANK_BYTES).then_some(Self(cache))
    }

    pub fn make_current(self) {
        SLOT.set(self.0.0);
    }

    /// The bytes that this thread may still allocate before its next sample; zero if not yet drawn.
    pub fn until_sample<'a>(self) -> &'a Cell<usize> {
        &self.0.header().until_sample
    }

    pub fn history<'a>(self) -> &'a History {
        &self.0.header().history
    }

    #[inline]
    pub fn capacity(self, bin: Bin) -> usize {
        self.0.stack(bin).capacity()
    }

    /// What the stacks would hold if all were full.
    pub fn capacity_bytes(self) -> usize {
        self.0.header().capacity_bytes.get()
    }

    pub fn capacity_blocks(self) -> usize {
        self.0.header().capacity_blocks.get()
    }

    /// The first `len` words of a stack's array. The pass keeps surveys from reading them meanwhile.
    #[expect(
        clippy::mut_from_ref,
        reason = "the pass bounds the borrow, and the cache's owner is its only user"
    )]
    fn array<'a>(self, _: &'a Pass, stack: Stack, len: usize) -> &'a mut [usize] {
        debug_assert!(len <= stack.capacity());
        // SAFETY: the array lies in our mapping, and only the owner uses it.
        unsafe {
            std::slice::from_raw_parts_mut(
                (self.0.0 as *mut usize).add(stack.bottom.load(Relaxed) as usize),
                len,
            )
        }
    }

    /// Puts up to `count` blocks on an empty stack, and returns how many.
    #[inline]
    pub fn fill(self, pass: &Pass, bin: Bin, count: usize) -> usize {
        let stack = self.0.stack(bin);
        let array = self.array(pass, stack, count.min(stack.capacity()));
        let count = lifecycle::heap().strategy.refill(&ARENA, bin, array);
        if count < array.len() {
            array.copy_within(array.len() - count.., 0);
        }
        stack.top.store(stack.bottom.load(Relaxed) + count as u32, Relaxed);
        count
    }

    /// Returns every block to the strategy. Any thread may do this to a cache that has no owner.
    pub fn flush_all(self, pass: &Pass) {
        for bin in 0..BINS as Bin {
            self.flush(pass, bin, self.0.stack(bin).len());
        }
    }

    /// Returns the `count` oldest blocks to the strategy, and says how many bytes of spans that emptied.
    #[inline]
    pub fn flush(self, pass: &Pass, bin: Bin, count: usize) -> usize {
        if count == 0 {
            return 0;
        }
        let stack = self.0.stack(bin);
        let array = self.array(pass, stack, stack.len());
        // SAFETY: a stack holds marked blocks of its bin or a twin of it, and these leave it now.
        let emptied = unsafe { lifecycle::heap().strategy.flush(&ARENA, bin, &array[..count]) };
        array.copy_within(count.., 0);
        stack.top.store(stack.top.load(Relaxed) - count as u32, Relaxed);
        emptied
    }

    /// Sets a stack's limit. It is flushed if it holds more, and moved if its array is too short.
    pub fn set_capacity(self, pass: &Pass, bin: Bin, capacity: usize) {
        if self.0.stack(bin).len() > capacity {
            self.flush(pass, bin, self.0.stack(bin).len() - capacity / 2);
        }
        let (header, stack) = (self.0.header(), self.0.stack(bin));
        let (old_capacity, len) = (stack.capacity(), stack.len());
        if stack.bottom.load(Relaxed) + capacity as u32 > stack.end.load(Relaxed) {
            let bottom = HEADER_WORDS + header.array_words.get();
            // Growth stops while there is still room for every bin's first array.
            let reserve = if old_capacity == 0 { 0 } else { BINS * MOST_AT_FIRST };
            if bottom + (capacity + reserve) as u32 > WORDS {
                return;
            }
            let blocks = self.array(pass, stack, len);
            // SAFETY: the new array lies in our mapping, after all others.
            unsafe {
                (self.0.0 as *mut usize).add(bottom as usize).copy_from_nonoverlapping(blocks.as_ptr(), len)
            };
            header.array_words.set(header.array_words.get() + capacity as u32);
            stack.bottom.store(bottom, Relaxed);
            stack.top.store(bottom + len as u32, Relaxed);
            stack.end.store(bottom + capacity as u32, Relaxed);
        }
        stack.limit.store(stack.bottom.load(Relaxed) + capacity as u32, Relaxed);
        let size = lifecycle::heap().strategy.block_size(bin);
        header.capacity_bytes.set(header.capacity_bytes.get() + capacity * size - old_capacity * size);
        header.capacity_blocks.set(header.capacity_blocks.get() + capacity - old_capacity);
    }

    /// The blocks of a bin. Others may ask while they have the gate closed, though the owner may be
    /// pushing or popping meanwhile.
    pub fn blocks(self, bin: Bin) -> impl ExactSizeIterator<Item = usize> {
        let stack = self.0.stack(bin);
        // SAFETY: these positions lie in the stack's array, which moves only inside the gate.
        (stack.bottom.load(Relaxed)..stack.top.load(Relaxed))
            .map(move |at| unsafe { self.0.word(at as usize) }.load(Relaxed))
    }

    /// The bytes of the cache itself that have been touched. Any thread may ask while it has the gate closed.
    pub fn footprint(self) -> usize {
        ((HEADER_WORDS + self.0.header().array_words.get()) as usize * 8).next_multiple_of(memory::PAGE)
    }
}
