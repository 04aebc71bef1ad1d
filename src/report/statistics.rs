//! The figures that every way of asking gets. `polymalloc.h` declares these same types, so a field is
//! only ever added, and only at the end.

/// The heap's accounts. Amounts are in bytes, and a block counts with its usable size.
#[repr(C)]
#[non_exhaustive]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// Blocks that are allocated and not freed.
    pub in_use: usize,
    /// Always zero: a freed block is free in its span at once.
    pub cached: usize,
    /// Room in spans that is not in use, which only blocks of the span's size can have; and beside large blocks.
    pub free_blocks: usize,
    /// Free pages that the heap keeps for reuse by any size.
    pub free_pages: usize,
    /// The heap's own records.
    pub metadata: usize,
    /// All that the heap holds: the sum of the five above.
    pub footprint: usize,
    /// The largest footprint so far. Free pages and metadata count only when statistics are taken.
    pub peak: usize,
    /// All that the arena has given back to the system so far.
    pub given_back: usize,
    /// How much of the heap's blocks and pages is in memory, as the kernel says. Metadata is not included.
    pub resident: usize,
}

/// Where blocks are kept.
/// cbindgen:rename-all=QualifiedScreamingSnakeCase
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// In spans: pieces of the arena that are cut into blocks of one size.
    Span,
    /// Each in a piece of the arena of its own.
    Large,
    /// Each in a mapping of its own, outside the arena.
    Mapping,
}

/// The accounts of one size class, slab cache or pool; or of the larger blocks between two powers of two.
#[repr(C)]
#[non_exhaustive]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SizeStatistics {
    pub kind: Kind,
    /// The size of a block in a span. Other blocks have more than half of this, and at most this.
    pub size: usize,
    /// The number of spans, or of large blocks or mappings.
    pub extents: usize,
    /// The number of blocks in use.
    pub blocks: usize,
    /// This size's share of the heap's `in_use`.
    pub in_use: usize,
    /// Always zero.
    pub cached: usize,
    /// Its share of `free_blocks`.
    pub free: usize,
}

impl Statistics {
    /// The footprint less free pages and metadata.
    pub(super) fn occupied(&self) -> usize {
        self.in_use + self.cached + self.free_blocks
    }
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Span => "span",
            Self::Large => "large",
            Self::Mapping => "mapping",
        }
    }
}

impl SizeStatistics {
    pub(super) fn held(&self) -> usize {
        self.in_use + self.cached + self.free
    }
}
