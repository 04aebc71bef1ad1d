//! The record of a span. It lies in a table beside the heap, so blocks have no header and an overflow cannot
//! reach it.

/// A span, named by one more than the number of the KiB at which it starts. Zero is no span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct SpanId(u32);

impl SpanId {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn at(offset: usize) -> Self {
        Self((offset >> 10) as u32 + 1)
    }

    #[inline]
    pub fn offset(self) -> Option<usize> {
        self.0.checked_sub(1).map(|kib| (kib as usize) << 10)
    }
}

/// Which of its size class's lists a span is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Listed {
    /// On none: it has no free block.
    Full,
    Partial,
    /// Its whole free pages have gone back, and no block has come back since.
    Swept,
    /// On none, while a thread gives its free pages back.
    Sweeping,
}

/// A bitmap follows it, with a bit set for each block that has been handed out and has come back.
#[repr(C, align(8))]
pub struct Record {
    pub previous: SpanId,
    pub next: SpanId,
    /// The bytes of the pages between its blocks that have gone back.
    pub holes: u32,
    /// Blocks that are in use or in a thread cache.
    pub lent: u16,
    /// Blocks that have ever been lent. The others are the highest.
    pub touched: u16,
    /// The block that came back last.
    pub top: u16,
    pub listed: Listed,
    /// The blocks that were never lent are zero.
    pub is_clean: bool,
    /// They are not resident either.
    pub is_sparse: bool,
}
