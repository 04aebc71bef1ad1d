//! The buddy strategy: every block is a power of two from 16 bytes, and a node of a buddy tree.
//!
//! To allocate, take the smallest hole that fits and halve it until it is the right size. To free, merge
//! the block with its buddy for as long as that is free too. `structures/buddy.rs` is the tree itself.
//!
//! `free` must learn a block's size from the page map, which has one entry a granule. So blocks smaller
//! than a granule are split and merged lazily: a granule is shattered into pieces of one order, and
//! merges when its last piece comes back.

use super::forest::{Forest, GRANULE_ORDER};
use super::tracker::mark_new;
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

    /// Which pieces of a span the tree holds. A block of a granule or more is lent for as long as it exists.
    fn free_pieces(&self, span: Node, order: u32) -> u64 {
        let mut trees = self.source.0.lock();
        let (tree, span) = trees.tree_of(span);
        if order < GRANULE_ORDER { tree.pieces_free(span, order) } else { 0 }
    }
}

impl Strategy for BuddyHeap {
    fn geometry(&self) -> Geometry {
        Geometry { granule_shift: GRANULE_ORDER, note_bytes: 0, huge_after: 4 << 20 }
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
        let (wanted, mut rest) = (out.len(), out);
        // First the pieces that earlier splits and frees have left.
        while order < GRANULE_ORDER && !rest.is_empty() {
            let Some(taken) = trees.search(order, |mut tree, origin| {
                Some(tree.take_pieces(order, arena.map().base() + origin, rest)).filter(|&taken| taken > 0)
            }) else {
                break;
            };
            rest = rest.split_at_mut(rest.len() - taken).0;
        }
        // Then new spans. As many as are needed come from one block, if a hole that large is at hand.
        let span_order = span_of(0, order).order;
        while !rest.is_empty() {
            let most = (rest.len() << order).ilog2().max(span_order);
            let Some(block) = trees.allocate_up_to(arena, span_order, most) else { break };
            let (start, count) = (arena.map().base() + block.offset, 1 << (block.order - order));
            let new;
            (rest, new) = rest.split_at_mut(rest.len().saturating_sub(count));
            // SAFETY: the block is new, so its pieces are nobody's.
            unsafe { mark_new(start, 1 << order, new) };
            for span in (start..start + (1 << block.order)).step_by(1 << span_order) {
                arena.map().publish_blocks(span, &class, 0..class.capacity());
            }
            if new.len() < count {
                // SAFETY: as above. These pieces stay in the tree.
                (new.len()..count)
                    .for_each(|piece| unsafe { Marker::get().put_on(start + (piece << order)) });
                let (mut tree, local) = trees.tree_of(block);
                tree.free_pieces(local, order, u64::MAX << new.len());
                trees.flag(block.offset, 1 << order);
            }
        }
        wanted - rest.len()
    }

    unsafe fn flush(&self, arena: &Arena, bin: Bin, blocks: &[usize]) -> usize {
        let (order, base) = (u32::from(bin), arena.map().base());
        let mut trees = self.source.0.lock();
        let (mut rest, mut emptied) = (blocks, 0);
        while let [first, ..] = *rest {
            let span = span_of(first - base, order);
            // Blocks often come back in runs from one span.
            let (mut freed, mut count) = (0u64, 0);
            while let Some(block) = rest.get(count).filter(|&block| (block ^ first) < 1 << span.order) {
                freed |= 1 << ((block - base - span.offset) >> order);
                count += 1;
            }
            rest = &rest[count..];
            let (mut tree, local) = trees.tree_of(span);
            if arena.map().entry(first).is_none_or(|entry| entry.bin() != bin)
                || count > 1 && freed.count_ones() as usize != count
                || order < GRANULE_ORDER && tree.pieces_free(local, order) & freed != 0
            {
                Fault::Freed.stop(Call::Free, first, Some(1 << order));
            }
            if order >= GRANULE_ORDER || tree.free_pieces(local, order, freed) {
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
