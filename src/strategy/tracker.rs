//! Which blocks of one span are free.

use crate::arena::mark::Marker;
use crate::arena::{Class, PAGE};
use crate::os::loads;
use crate::structures::slab::Slab;

/// Where a span's blocks lie.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub start: usize,
    pub class: &'a Class,
}

impl Blocks<'_> {
    #[inline]
    pub fn address(self, index: usize) -> usize {
        self.start + index * self.class.size()
    }
}

/// Keeps track of which blocks of one span are free. Those never used are always the highest.
pub trait Tracker: Copy {
    /// Whether a span moves to the front of the list whenever a block comes back to it.
    const LAST_FREED_FIRST: bool;

    fn new(capacity: usize) -> Self;
    /// Takes `out.len()` blocks that were lent before, which it has, and fills `out` from its end.
    fn take_used(&mut self, blocks: Blocks, out: &mut [usize]);
    /// Takes the next `count` blocks that were never lent, when it has no others.
    fn take_new(&mut self, count: usize);
    /// Takes back the first of `freed`, and any that follow it for as long as it sees fit and they are
    /// its own. Returns how many, or zero if it can tell that one was free already.
    fn put(&mut self, blocks: Blocks, freed: &[usize]) -> usize;
    fn is_free(&self, blocks: Blocks, index: usize) -> bool;
    fn lent(&self) -> usize;
    /// How many blocks have ever been lent.
    fn touched(&self) -> usize;
}

/// A [`Slab`] as a tracker: the lowest free block goes first, and no free block is read or written.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Bitmap<const WORDS: usize> {
    lent: u32,
    touched: u32,
    slab: Slab<WORDS>,
}

impl<const WORDS: usize> Tracker for Bitmap<WORDS> {
    const LAST_FREED_FIRST: bool = false;

    #[inline]
    fn new(capacity: usize) -> Self {
        Self { lent: 0, touched: 0, slab: Slab::new(capacity) }
    }

    #[inline]
    fn take_used(&mut self, blocks: Blocks, out: &mut [usize]) {
        self.lent += out.len() as u32;
        self.slab.take_into(out.iter_mut().rev(), |index| blocks.address(index));
    }

    #[inline]
    fn take_new(&mut self, count: usize) {
        self.slab.take_range(self.touched()..self.touched() + count);
        self.touched += count as u32;
        self.lent = self.touched;
    }

    /// Neighbours often come back together, so this gathers the bits of one word in a register.
    #[inline]
    fn put(&mut self, blocks: Blocks, freed: &[usize]) -> usize {
        let word = if WORDS == 1 { 0 } else { blocks.class.index(freed[0] - blocks.start) / 64 };
        let start = blocks.address(word * 64);
        let len = (blocks.class.capacity() - word * 64).min(64) * blocks.class.size();
        let mut bits = 0u64;
        let is_elsewhere = |block: &usize| {
            let offset = block.wrapping_sub(start);
            if offset < len {
                bits |= 1 << (blocks.class.index(offset) % 64);
            }
            offset >= len
        };
        let count = freed.iter().position(is_elsewhere).unwrap_or(freed.len());
        let distinct = count == 1 || bits.count_ones() as usize == count;
        if !(distinct && self.slab.put_word(word, bits)) {
            return 0;
        }
        self.lent -= count as u32;
        count
    }

    fn is_free(&self, _: Blocks, index: usize) -> bool {
        self.slab.is_free(index)
    }

    #[inline]
    fn lent(&self) -> usize {
        self.lent as usize
    }

    #[inline]
    fn touched(&self) -> usize {
        self.touched as usize
    }
}

/// Marks blocks of `size` that lie side by side from `first`, and fills `out` with them from its end.
///
/// # Safety
/// The blocks are nobody's.
#[inline]
pub unsafe fn mark_new(first: usize, size: usize, out: &mut [usize]) {
    let marker = Marker::get();
    let mut block = first + out.len() * size;
    for slot in out.iter_mut() {
        block -= size;
        *slot = block;
    }
    // In a loop of their own, the stores that miss the CPU's cache can all be under way at once.
    for _ in 0..out.len() {
        // SAFETY: the caller says so.
        unsafe { marker.put_on(block) };
        // A growing heap takes the next page next, and the CPU does not fetch across pages by itself.
        loads::prefetch_for_later(block + PAGE);
        block += size;
    }
}
