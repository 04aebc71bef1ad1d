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

    #[inline]
    pub fn cuts_whole_pages(self) -> bool {
        self == Self::FirstFit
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

    /// What such a run keeps from others like it: with the rest of its node, or the gap up to the next multiple.
    #[inline]
    pub fn footprint(self, len: usize, align: usize) -> usize {
        let unit = if self == Self::FirstFit { align } else { align.max(len.next_power_of_two()) };
        len.next_multiple_of(unit.min(CHUNK))
    }

    /// Whether a block that grows is better off as a run, whatever its size. A buddy tree hands out its smallest
    /// free node, which never has a free buddy to grow into.
    #[inline]
    pub fn grows_in_place(self) -> bool {
        self != Self::Buddy
    }

    /// Whether a run of `len` bytes may shrink to `size` where it lies. In a buddy tree, one that shrinks to half
    /// leaves no room for others of its old size.
    #[inline]
    pub fn may_shrink(self, len: usize, size: usize) -> bool {
        self == Self::FirstFit || size > len.min(CHUNK) / 2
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

    /// The first free node from offset `from` on that is under a page, but holds a kernel page.
    pub unsafe fn small_node(self, chunk: &Chunk, from: usize) -> Option<Range<usize>> {
        // SAFETY: the caller says so.
        let tree = (self != Self::FirstFit).then(|| unsafe { Tree::behind(chunk) })?;
        tree.first_hole(from, memory::page_size()..PAGE)
    }

    /// Has no part of the chunk be free, whatever state it was in.
    pub unsafe fn reset(self, chunk: &Chunk) {
        chunk.free.set(0);
        let behind = std::ptr::from_ref(chunk).addr() + size_of::<Chunk>();
        let len = self.geometry().header_bytes - size_of::<Chunk>();
        // SAFETY: the caller says so, and all zero is a tree with no free node.
        unsafe { std::ptr::with_exposed_provenance_mut::<u8>(behind).write_bytes(0, len) };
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
