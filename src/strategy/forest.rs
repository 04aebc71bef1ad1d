//! A buddy tree in each chunk. `structures/buddy.rs` is the tree itself; its bits lie behind the chunk's header.

use crate::arena::{CHUNK, Chunk, PAGE, pages_under};
use crate::structures::buddy::{Buddy, Placement, Shape};
use crate::structures::runs::PageSet;
use std::ops::Range;

/// The smallest node: 64 of the smallest blocks.
pub const LEAF: usize = 1 << 10;
const SHAPE: Shape = Shape::new(LEAF.ilog2(), CHUNK.ilog2());
pub const TREE_BYTES: usize = (SHAPE.words() * 8).next_multiple_of(align_of::<Chunk>());

/// The tree of one chunk. Offsets are from the start of the chunk.
pub struct Tree<'a>(Buddy<'a>);

impl Tree<'_> {
    /// # Safety
    /// [`TREE_BYTES`] follow the header, and the caller has them to itself.
    #[inline]
    pub unsafe fn behind(header: &Chunk) -> Self {
        let words = (std::ptr::from_ref(header).addr() + size_of::<Chunk>()) as *mut u64;
        // SAFETY: the caller says so.
        Self(Buddy::new(&SHAPE, unsafe { std::slice::from_raw_parts_mut(words, SHAPE.words()) }))
    }

    /// The smallest hole that holds `len` bytes, and the lowest among equals.
    #[inline]
    pub fn find(&self, len: usize) -> Option<usize> {
        self.0.find(SHAPE.order_for(len)?, Placement::SmallestHole).map(|hole| hole.offset)
    }

    #[inline]
    pub fn largest(&self) -> usize {
        self.0.largest().map_or(0, |order| 1 << order)
    }

    /// The lowest hole from offset `from` on whose length is among `lens`.
    pub fn first_hole(&self, from: usize, lens: Range<usize>) -> Option<Range<usize>> {
        let holes = (lens.start.ilog2()..lens.end.ilog2()).filter_map(|order| self.0.next_hole(order, from));
        holes.min_by_key(|hole| hole.offset).map(|hole| hole.offset..hole.end())
    }

    /// Splits holes until `bytes` are cut out. What is left of them stays in the tree, as smaller holes.
    #[inline]
    pub fn cut(&mut self, bytes: Range<usize>) {
        self.0.take_range(bytes);
    }

    /// Merges `bytes` with their buddies, and returns the pages that this leaves wholly free.
    #[inline]
    pub fn merge(&mut self, bytes: Range<usize>) -> PageSet {
        let nodes = SHAPE.blocks_of(bytes).filter(|&node| 1 << self.0.free(node).order >= PAGE);
        nodes.fold(0, |pages, node| pages | pages_under(&(node.offset..node.end())))
    }
}
