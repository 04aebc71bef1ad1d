//! Buddy trees side by side, as many as the arena needs.
//!
//! One tree covers [`MAX_RUN`] bytes. A request goes to the lowest tree that can serve it, found through
//! a summary tree of flags, and there to the smallest hole. The pages under a block are claimed when a
//! hole of a page or more is split, and released when merging makes one again.

use crate::arena::{Arena, MAX_RUN, PAGE, Run, Source};
use crate::os::buffer::Buffer;
use crate::os::{Lock, memory};
use crate::structures::buddy::{Buddy, Node, Placement, Shape};
use crate::structures::summary_tree;
use std::ops::Range;

/// The page map's granule under the strategies that use a forest: 64 of the smallest blocks.
pub const GRANULE_ORDER: u32 = 10;
const PAGE_ORDER: u32 = PAGE.ilog2();
const TREE_ORDER: u32 = MAX_RUN.ilog2();

/// As a [`Source`], it lends whole granules. If `MIN_ORDER` is below the granule's, that is the buddy
/// strategy, and lengths are powers of two; otherwise the tail of each block goes back to the tree.
pub struct Forest<const MIN_ORDER: u32>(pub(super) Lock<Trees<MIN_ORDER>>);

/// Nodes here have offsets in the arena, not in their tree.
pub struct Trees<const MIN_ORDER: u32> {
    bitmaps: Buffer<u64, 0>,
    /// A leaf for each tree. Bit `k` is set if it may be able to serve order `k`, and is cleared only
    /// when a search there fails.
    flags: Buffer<u32, 16>,
}

impl<const MIN_ORDER: u32> Trees<MIN_ORDER> {
    const SHAPE: Shape = Shape::new(MIN_ORDER, TREE_ORDER);

    #[inline]
    fn tree(&mut self, index: usize) -> Buddy<'_> {
        Buddy::new(&Self::SHAPE, &mut self.bitmaps[index * Self::SHAPE.words()..][..Self::SHAPE.words()])
    }

    /// The tree in which a node lies, and the node as that tree knows it.
    #[inline]
    pub fn tree_of(&mut self, node: Node) -> (Buddy<'_>, Node) {
        (self.tree(node.offset / MAX_RUN), Node { offset: node.offset % MAX_RUN, ..node })
    }

    /// Notes that the tree at `offset` can serve `orders`.
    #[inline]
    pub fn flag(&mut self, offset: usize, orders: u32) {
        let flags = summary_tree::leaf(&self.flags, offset / MAX_RUN);
        summary_tree::set_leaf(&mut self.flags, offset / MAX_RUN, flags | orders);
    }

    /// Tries each tree that is flagged for `order`, lowest first, until `search` finds something. It is
    /// given the tree and its offset. A tree that has nothing loses the flag.
    #[inline]
    pub fn search<T>(&mut self, order: u32, mut search: impl FnMut(Buddy, usize) -> Option<T>) -> Option<T> {
        loop {
            let index = summary_tree::first_with(&self.flags, 1 << order)?;
            if let Some(found) = search(self.tree(index), index * MAX_RUN) {
                return Some(found);
            }
            let flags = summary_tree::leaf(&self.flags, index);
            summary_tree::set_leaf(&mut self.flags, index, flags & !(1 << order));
        }
    }

    /// Allocates a block of at least order `least`, and larger up to `most` if its hole is.
    #[inline]
    pub fn allocate_up_to(&mut self, arena: &Arena, least: u32, most: u32) -> Option<Node> {
        let hole = self.find(arena, least)?;
        let block = Node { order: hole.order.min(most), ..hole };
        self.take(arena, hole, 1 << block.order).map(|_| block)
    }

    /// The hole for a block of `order`. If there is none, the arena grows.
    #[inline]
    fn find(&mut self, arena: &Arena, order: u32) -> Option<Node> {
        let find = |tree: Buddy, origin| {
            tree.find(order, Placement::SmallestHole)
                .map(|hole| Node { offset: origin + hole.offset, ..hole })
        };
        loop {
            match self.search(order, find) {
                None => self.grow(arena, order)?,
                hole => return hole,
            }
        }
    }

    /// Allocates the first `len` bytes of a hole, and returns the addresses that may be dirty.
    #[inline]
    fn take(&mut self, arena: &Arena, hole: Node, len: usize) -> Option<Range<usize>> {
        let dirty = if hole.order >= PAGE_ORDER {
            arena.claim(hole.offset..hole.offset + len)?
        } else {
            0..usize::MAX
        };
        self.cut(hole, len);
        Some(dirty)
    }

    /// Takes the first `len` bytes of a hole, and leaves the rest as smaller holes.
    #[inline]
    fn cut(&mut self, hole: Node, len: usize) {
        let order = len.next_power_of_two().ilog2();
        let (mut tree, hole) = self.tree_of(hole);
        tree.split(hole, order);
        tree.free_range(hole.offset + len..hole.offset + (1 << order));
    }

    #[inline]
    fn merge(&mut self, node: Node) -> u32 {
        let (mut tree, local) = self.tree_of(node);
        let order = tree.free(local).order;
        self.flag(node.offset, (2 << order) - (1 << GRANULE_ORDER));
        order
    }

    /// # Safety
    /// The node is allocated, and nobody uses it again.
    #[inline]
    pub unsafe fn free(&mut self, arena: &Arena, node: Node) {
        if self.merge(node) >= PAGE_ORDER {
            // SAFETY: the pages under the node were in use, and now lie inside a hole.
            unsafe { arena.release(node.offset..node.end()) };
        }
    }

    #[cold]
    fn grow(&mut self, arena: &Arena, order: u32) -> Option<()> {
        let offsets = arena.grow(1 << order, 1 << order, |len| {
            let (trees, old_nodes) = (len.div_ceil(MAX_RUN), self.flags.len());
            self.flags.grow_to(summary_tree::nodes_for(trees))?;
            summary_tree::grown(&mut self.flags, old_nodes);
            self.bitmaps.grow_to(trees * Self::SHAPE.words())
        })?;
        for node in Self::SHAPE.blocks_of(offsets) {
            self.merge(node);
        }
        Some(())
    }

    /// The hole that starts at `offset`.
    fn hole_from(&mut self, offset: usize) -> Option<Node> {
        (offset / MAX_RUN < self.bitmaps.len() / Self::SHAPE.words()).then_some(())?;
        let hole = self.tree(offset / MAX_RUN).hole_at(offset % MAX_RUN)?;
        (hole.order >= GRANULE_ORDER).then_some(Node { offset, ..hole })
    }

    /// Every hole of every tree.
    #[cfg(test)]
    pub fn holes(&mut self) -> Vec<Node> {
        let mut holes = Vec::new();
        for index in 0..self.bitmaps.len() / Self::SHAPE.words() {
            holes.extend(
                self.tree(index).holes().map(|hole| Node { offset: index * MAX_RUN + hole.offset, ..hole }),
            );
        }
        holes
    }
}

impl<const MIN_ORDER: u32> Forest<MIN_ORDER> {
    const POWERS_OF_TWO: bool = MIN_ORDER < GRANULE_ORDER;

    pub const fn new() -> Self {
        Self(Lock::new(Trees { bitmaps: Buffer::EMPTY, flags: Buffer::EMPTY }))
    }

    pub fn trim(&self) {
        memory::discard_zeros(&mut self.0.lock().bitmaps);
    }
}

impl<const MIN_ORDER: u32> Source for Forest<MIN_ORDER> {
    fn round(&self, len: usize) -> usize {
        let len = len.next_multiple_of(1 << GRANULE_ORDER);
        if Self::POWERS_OF_TWO { len.next_power_of_two() } else { len }
    }

    fn allocate(&self, arena: &Arena, len: usize, align: usize) -> Option<Run> {
        let mut trees = self.0.lock();
        let hole = trees.find(arena, Trees::<MIN_ORDER>::SHAPE.order_for(len.max(align))?)?;
        Some(Run { dirty: trees.take(arena, hole, len)?, start: arena.map().base() + hole.offset })
    }

    unsafe fn free(&self, arena: &Arena, addresses: Range<usize>) {
        let mut trees = self.0.lock();
        for node in Trees::<MIN_ORDER>::SHAPE.blocks_of(arena.offsets(addresses)) {
            // SAFETY: the caller has done with all of it.
            unsafe { trees.free(arena, node) };
        }
    }

    fn extend(&self, arena: &Arena, addresses: Range<usize>, new_len: usize) -> bool {
        let Range { start, end } = arena.offsets(addresses);
        if Self::POWERS_OF_TWO && start % new_len != 0 {
            return false;
        }
        let (mut trees, new_end) = (self.0.lock(), start + new_len);
        // Holes below a page lie in pages that are claimed already, and can only be at either end.
        let (mut at, mut unclaimed) = (end, end.next_multiple_of(PAGE)..0);
        while at < new_end {
            let Some(hole) = trees.hole_from(at) else { return false };
            at = hole.end();
            if hole.order >= PAGE_ORDER {
                unclaimed.end = at.min(new_end);
            }
        }
        if !unclaimed.is_empty() && arena.claim(unclaimed).is_none() {
            return false;
        }
        at = end;
        while at < new_end
            && let Some(hole) = trees.hole_from(at)
        {
            trees.cut(hole, hole.end().min(new_end) - at);
            at = hole.end();
        }
        true
    }
}
