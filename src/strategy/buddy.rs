//! The buddy strategy: every block is a power of two from 16 bytes, and a node of a buddy tree.
//!
//! To allocate, take the smallest hole that fits and halve it until it is the right size. To free, merge
//! the block with its buddy for as long as that is free too. `structures/buddy.rs` is the tree itself.
//!
//! `free` must learn a block's size from the page map, which has one entry a granule. So blocks smaller
//! than a granule are split and merged lazily: a granule is shattered into pieces of one order, and
//! merges when its last piece comes back.

use super::forest::{Forest, GRANULE_ORDER, Trees};
use super::{Occupancy, Strategy};
use crate::arena::mark::Marker;
use crate::arena::{Arena, Bin, Class, Geometry, Source};
use crate::fault::{Call, Fault};
use crate::structures::buddy::Node;

const MIN_ORDER: u32 = 4;

/// A block's bin is its order.
pub struct BuddyHeap {
    pub(super) source: Forest<MIN_ORDER>,
}

/// What the page map sees as the span of a block: its granule, or the block itself if that is larger.
#[inline]
fn span_of(offset: usize, order: u32) -> Node {
    Node::around(offset, order.max(GRANULE_ORDER))
}

impl BuddyHeap {
    #[expect(clippy::new_without_default, reason = "a strategy is made in a static")]
    pub const fn new() -> Self {
        Self { source: Forest::new() }
    }

    #[inline]
    pub(super) fn class(bin: Bin) -> Class {
        Class::new(bin, 1 << bin, 1 << GRANULE_ORDER.saturating_sub(bin.into()))
    }

    /// Allocates a span, marks its blocks and enters it in the page map.
    #[inline]
    fn new_span(trees: &mut Trees<MIN_ORDER>, arena: &Arena, class: &Class) -> Option<Node> {
        let order = span_of(0, class.bin.into()).order;
        let (offset, _) = trees.allocate(arena, order, 1 << order)?;
        let (start, marker) = (arena.map().base() + offset, Marker::get());
        // SAFETY: the span is new, so its blocks are nobody's.
        (0..class.capacity()).for_each(|index| unsafe { marker.put_on(start + (index << class.bin)) });
        arena.map().publish_blocks(start, class, 0..class.capacity());
        Some(Node { offset, order })
    }

    /// Which pieces of a span the tree holds. A block of a granule or more is lent for as long as it exists.
    fn free_pieces(&self, span: Node, order: u32) -> u64 {
        let mut trees = self.source.0.lock();
        let (tree, span) = trees.tree_of(span);
        if order < GRANULE_ORDER { tree.pieces_free(span, order) } else { 0 }
    }
}

impl Strategy for BuddyHeap {
    fn geometry(&self) -> Geometry {
        Geometry { granule_shift: GRANULE_ORDER, note_bytes: 0 }
    }

    fn source(&self) -> &dyn Source {
        &self.source
    }

    /// A block lies at a multiple of its size, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        Some(size.next_power_of_two().ilog2() as Bin)
    }

    fn block_size(&self, bin: Bin) -> usize {
        1 << bin
    }

    fn refill(&self, arena: &Arena, bin: Bin, out: &mut [usize]) -> usize {
        let (order, class) = (u32::from(bin), Self::class(bin));
        let mut trees = self.source.0.lock();
        let mut filled = 0;
        // First the pieces that earlier splits and frees have left.
        while order < GRANULE_ORDER && filled < out.len() {
            let Some(taken) = trees.search(order, |mut tree, origin| {
                let taken = tree.take_pieces(order, &mut out[filled..]);
                out[filled..][..taken].iter_mut().for_each(|block| *block += arena.map().base() + origin);
                (taken > 0).then_some(taken)
            }) else {
                break;
            };
            filled += taken;
        }
        // Then split new spans. The pieces that we do not need stay in the tree.
        while filled < out.len()
            && let Some(span) = Self::new_span(&mut trees, arena, &class)
        {
            let (taken, start) = (class.capacity().min(out.len() - filled), arena.map().base() + span.offset);
            out[filled..][..taken]
                .iter_mut()
                .enumerate()
                .for_each(|(index, block)| *block = start + (index << order));
            filled += taken;
            if taken < class.capacity() {
                let (mut tree, local) = trees.tree_of(span);
                tree.free_pieces(local, order, u64::MAX << taken);
                trees.flag(span.offset, 1 << order);
            }
        }
        filled
    }

    unsafe fn flush(&self, arena: &Arena, bin: Bin, blocks: &[usize]) -> usize {
        let (order, base) = (u32::from(bin), arena.map().base());
        let mut trees = self.source.0.lock();
        let (mut rest, mut emptied) = (blocks, 0);
        while let [first, ..] = *rest {
            let span = span_of(first - base, order);
            let (mut tree, local) = trees.tree_of(span);
            let is_lent = arena.map().entry(first).is_some_and(|entry| entry.bin() == bin);
            let mut free = if order < GRANULE_ORDER { tree.pieces_free(local, order) } else { 0 };
            // Blocks often come back in runs from one span.
            while let [block, ref later @ ..] = *rest
                && (block ^ first) >> span.order == 0
            {
                let piece = 1 << ((block - base - span.offset) >> order);
                if !is_lent || free & piece != 0 {
                    Fault::Freed.stop(Call::Free, block, Some(1 << order));
                }
                (free, rest) = (free | piece, later);
            }
            if order >= GRANULE_ORDER || tree.free_pieces(local, order, free) {
                arena.map().retire_span(first..first + 1);
                // SAFETY: all of the span has come back.
                unsafe { trees.free(arena, span) };
                emptied += 1 << span.order;
            } else {
                trees.flag(span.offset, 1 << order);
            }
        }
        emptied
    }

    unsafe fn occupancy(&self, arena: &Arena, bin: Bin, start: usize) -> Occupancy {
        let (span, capacity) = (span_of(start - arena.map().base(), bin.into()), Self::class(bin).capacity());
        let free = self.free_pieces(span, bin.into()).count_ones() as usize;
        Occupancy { len: 1 << span.order, capacity, lent: capacity - free }
    }

    unsafe fn holds(&self, arena: &Arena, bin: Bin, block: usize) -> bool {
        let offset = block - arena.map().base();
        let span = span_of(offset, bin.into());
        self.free_pieces(span, bin.into()) >> ((offset - span.offset) >> bin) & 1 == 1
    }

    fn trim(&self) {
        self.source.trim();
    }
}
