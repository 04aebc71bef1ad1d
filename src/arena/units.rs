//! The units of memory, from small to large: block, page, run and chunk.

use crate::structures::runs::{PageSet, set_of};
use std::ops::Range;

/// The unit in which memory is put in use and given back.
pub const PAGE: usize = 16 << 10;
/// The unit in which shards trade with the arena: one huge page.
pub const CHUNK: usize = 2 << 20;
pub const PAGES_IN_CHUNK: usize = CHUNK / PAGE;
const _: () = assert!(PAGES_IN_CHUNK == PageSet::BITS as usize);

/// A line of the CPU's cache, and the distance at which lines compete for one set of its first level.
pub const LINE: usize = 64;
pub const CACHE_WAY: usize = 4 << 10;

/// The start of a piece of memory that the heap hands out. It is aligned to 16, and has at least 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Block(*mut u8);

impl Block {
    /// The heap's memory comes from system calls, so its provenance is exposed.
    ///
    /// # Safety
    /// A block starts at `address`.
    #[inline(always)]
    pub unsafe fn at(address: usize) -> Self {
        // SAFETY: the caller says so.
        unsafe { Self::from_ptr(std::ptr::with_exposed_provenance_mut(address)) }
    }

    /// # Safety
    /// A block starts at `pointer`.
    #[inline(always)]
    pub unsafe fn from_ptr(pointer: *mut u8) -> Self {
        // SAFETY: no block is at null.
        unsafe { std::hint::assert_unchecked(!pointer.is_null()) };
        Self(pointer)
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0.addr()
    }

    #[inline(always)]
    pub fn as_ptr(self) -> *mut u8 {
        self.0
    }
}

/// A stretch of the arena, by its offset. A span or a large block is one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub start: usize,
    pub len: usize,
}

impl Run {
    #[inline]
    pub fn between(start: usize, end: usize) -> Self {
        Self { start, len: end - start }
    }

    pub fn of_chunks(chunks: Range<usize>) -> Self {
        Self { start: chunks.start * CHUNK, len: chunks.len() * CHUNK }
    }

    pub fn of_pages(chunk: usize, pages: Range<usize>) -> Self {
        Self { start: chunk * CHUNK + pages.start * PAGE, len: pages.len() * PAGE }
    }

    #[inline]
    pub fn end(self) -> usize {
        self.start + self.len
    }

    /// How far into the run its first block starts, if it is staggered: a multiple of `step` up to `most`.
    #[inline]
    pub fn lead(self, step: usize, most: usize) -> usize {
        (crate::os::hash::mix(self.start / PAGE) >> 32) % (most.min(CACHE_WAY - 1) / step + 1) * step
    }

    /// The numbers of the chunks that it touches.
    #[inline]
    pub fn chunks(self) -> Range<usize> {
        self.start / CHUNK..self.end().div_ceil(CHUNK)
    }

    /// Its part of one of those chunks, as offsets in the chunk.
    #[inline]
    pub fn within(self, chunk: usize) -> Range<usize> {
        self.start.saturating_sub(chunk * CHUNK)..(self.end() - chunk * CHUNK).min(CHUNK)
    }
}

/// The pages that some bytes of a chunk touch.
#[inline]
pub fn pages_under(bytes: &Range<usize>) -> PageSet {
    set_of(bytes.start / PAGE..bytes.end.div_ceil(PAGE))
}

/// The bytes in a set of pages.
#[inline]
pub fn bytes_in(pages: PageSet) -> usize {
    if pages == 0 { 0 } else { pages.count_ones() as usize * PAGE }
}

/// The number of a shard, from 1.
pub type ShardId = u8;

/// Whether the program writes all over a block. Each kind has chunks of its own, and only dense ones get huge pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Density {
    Dense,
    Sparse,
}

impl Density {
    pub fn other(self) -> Self {
        if self == Self::Dense { Self::Sparse } else { Self::Dense }
    }
}
