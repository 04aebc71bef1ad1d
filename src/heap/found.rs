//! A block that the program has.

use super::large::Large;
use super::small::{SAMPLED, Span};
use crate::arena::Block;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The block with this index in a span.
    Small { span: Span, index: usize },
    /// A run of pages in the arena.
    Large(Large),
    /// With a mapping of its own.
    Mapped,
}

/// A block, as the heap's tables describe it.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub block: Block,
    pub len: usize,
    pub kind: Kind,
}

impl Found {
    /// The block of `span` that starts at `address`, live or free.
    #[inline(always)]
    pub fn in_span(span: Span, address: usize) -> Option<Self> {
        let index = span.index_of(address)?;
        // SAFETY: the span says that a block starts there.
        let block = unsafe { Block::at(address) };
        Some(Self { block, len: span.usable(), kind: Kind::Small { span, index } })
    }

    #[inline]
    pub fn start(&self) -> usize {
        self.block.address()
    }

    #[inline]
    pub fn end(&self) -> usize {
        self.start() + self.len
    }

    /// Whether it is a small block that its span's bitmaps show as free.
    #[inline]
    pub fn seems_free(&self) -> bool {
        // SAFETY: the index is that of a block.
        matches!(self.kind, Kind::Small { span, index } if unsafe { span.is_free(index) })
    }

    /// Whether it may have come from [`super::Heap::allocate_apart`].
    #[inline]
    pub fn is_apart(&self) -> bool {
        !matches!(self.kind, Kind::Small { span, .. } if !span.is_sampled())
    }
}

impl Span {
    #[inline(always)]
    pub fn is_sampled(self) -> bool {
        self.owner() == SAMPLED
    }
}
