//! Where in a chunk a span or a large block goes.
//!
//! A run may also cross into the following chunks of the same shard. The shard sees to that, with the pages
//! that are [`Placement::joinable`].

use super::forest::{LEAF, TREE_BYTES, Tree};
use crate::arena::{BASE_ALIGN, CHUNK, Chunk, Geometry, PAGE, pages_under};
use crate::os::memory;
use crate::structures::runs::{self, PageSet};
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// The lowest run of free pages that fits.
    FirstFit,
    /// A node of the chunk's buddy tree, so a power of two.
    Buddy,
    /// The start of such a node. The tail goes straight back to the tree.
    TrimmedBuddy,
}

/// Methods that take a chunk are unsafe for one reason: the chunk is in an arena with this placement's
/// [`Self::geometry`], and the caller holds the lock of its shard.
impl Placement {
    pub fn geometry(self) -> Geometry {
        match self {
            Self::FirstFit => Geometry::of_pages(size_of::<Chunk>()),
            _ => Geometry::of_nodes(size_of::<Chunk>() + TREE_BYTES, LEAF),
        }
    }

    /// The length of the large block that holds `size` bytes, which is above zero.
    #[inline]
    pub fn round(self, size: usize) -> usize {
        match self {
            Self::Buddy if size <= BASE_ALIGN => size.next_power_of_two().max(PAGE),
            _ => size.next_multiple_of(PAGE),
        }
    }

    /// How long a free run must be to hold `len` bytes at a multiple of `align`, wherever it starts.
    #[inline]
    pub fn room_for(self, len: usize, align: usize) -> usize {
        match self {
            Self::FirstFit => len + align.saturating_sub(PAGE),
            _ if len.max(align) <= CHUNK => len.max(align).next_power_of_two(),
            _ => (len + align.saturating_sub(CHUNK)).next_multiple_of(CHUNK),
        }
    }

    /// Whether a new run tends to have free pages after it. A buddy tree hands out its smallest hole, which never
    /// has a free buddy to grow into.
    #[inline]
    pub fn grows_in_place(self) -> bool {
        self != Self::Buddy
    }

    /// Whether a run that shrinks to half leaves room for others of its old size. In a buddy tree it does not.
    #[inline]
    pub fn shrinks_in_place(self) -> bool {
        self == Self::FirstFit
    }

    /// Whether a large block at `start` may grow to `len` where it lies.
    #[inline]
    pub fn may_grow(self, start: usize, len: usize) -> bool {
        self != Self::Buddy || start.is_multiple_of(len.min(CHUNK))
    }

    /// The free pages of a chunk that may form one run with those of its neighbours. Trees join only whole.
    #[inline]
    pub fn joinable(self, chunk: &Chunk) -> PageSet {
        if self == Self::FirstFit || chunk.is_empty() { chunk.free.get() } else { 0 }
    }

    /// The longest run that fits inside the chunk. `own` are its free pages, less a run that starts earlier.
    #[inline]
    pub unsafe fn longest(self, chunk: &Chunk, own: PageSet) -> usize {
        match self {
            Self::FirstFit => runs::longest(own) * PAGE,
            _ if own == 0 && chunk.is_empty() => 0,
            // SAFETY: the caller says so.
            _ => unsafe { Tree::behind(chunk) }.largest(),
        }
    }

    /// The offset inside the chunk at which `len` bytes go.
    #[inline]
    pub unsafe fn find(self, chunk: &Chunk, own: PageSet, len: usize, align: usize) -> Option<usize> {
        match self {
            _ if len.max(align) > CHUNK => None,
            Self::FirstFit => runs::first_fit(own, len / PAGE, align.div_ceil(PAGE)).map(|page| page * PAGE),
            // SAFETY: the caller says so.
            _ => unsafe { Tree::behind(chunk) }.find(len.max(align)),
        }
    }

    /// The first hole from offset `from` on that is under a page, but holds a kernel page.
    pub unsafe fn small_hole(self, chunk: &Chunk, from: usize) -> Option<Range<usize>> {
        // SAFETY: the caller says so.
        let tree = (self != Self::FirstFit).then(|| unsafe { Tree::behind(chunk) })?;
        tree.first_hole(from, memory::page_size()..PAGE)
    }

    /// Takes free `bytes` of the chunk.
    #[inline]
    pub unsafe fn cut(self, chunk: &Chunk, bytes: Range<usize>) {
        if self != Self::FirstFit {
            // SAFETY: the caller says so.
            unsafe { Tree::behind(chunk) }.cut(bytes);
        }
    }

    /// Frees `bytes` of the chunk, and returns the pages that this leaves wholly free.
    #[inline]
    pub unsafe fn merge(self, chunk: &Chunk, bytes: Range<usize>) -> PageSet {
        match self {
            Self::FirstFit => pages_under(&bytes),
            // SAFETY: the caller says so.
            _ => unsafe { Tree::behind(chunk) }.merge(bytes),
        }
    }
}
