//! What the program asks for, and what it has.

use crate::arena::{Block, Tag};
use crate::strategy::MIN_ALIGN;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub size: usize,
    /// A power of two, at least 16.
    pub align: usize,
    pub zeroed: bool,
    /// `realloc` is moving here a block that may well grow again. As a run of pages, it can do that in place.
    pub grows: bool,
}

impl Request {
    #[inline]
    pub fn plain(size: usize) -> Self {
        Self { size, align: MIN_ALIGN, zeroed: false, grows: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// In a span. If that is `hidden`, it has holes, and the fast path does not know its blocks.
    Small { tag: Tag, hidden: bool },
    /// A run of pages in the arena.
    Large,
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
    #[inline]
    pub fn start(&self) -> usize {
        self.block.address()
    }

    #[inline]
    pub fn end(&self) -> usize {
        self.start() + self.len
    }
}
