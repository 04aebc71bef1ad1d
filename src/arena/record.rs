//! The record of a span. It lies in a table beside the heap, so blocks have no header and an overflow cannot
//! reach it.
//!
//! ```text
//! | links | what `free` reads | the owner's bitmap | the shared bitmap, if there is room |
//!         ^ a cache line starts here, unless one holds it all
//! ```

use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicUsize};

/// `heap/small/` gives the fields their meaning. Those that give the span's shape are set before the page map names
/// the record, and stay as they are until it no longer does.
#[repr(C)]
pub struct Record {
    /// Its neighbours on a list, as addresses of records.
    pub previous: AtomicUsize,
    pub next: AtomicUsize,
    /// The address of the first block.
    pub first: AtomicUsize,
    /// As in [`super::Class`].
    pub magic: AtomicU32,
    /// The product of the block that would follow the last.
    pub limit: AtomicU32,
    /// The owner's frees until it looks at the span again. Nothing else that `free` reads shares its four bytes: on
    /// some CPUs that read would wait for this write.
    pub until: AtomicU16,
    /// The KiB between its blocks that have gone back to the kernel.
    pub purged_kib: AtomicU16,
    /// Who owns the span, and what its owner must know before it frees a block.
    pub tag: AtomicU16,
    pub bin: AtomicU16,
    /// The size of a block, divided by 16.
    pub sixteenths: AtomicU16,
    pub capacity: AtomicU16,
    /// How many words after the owner's bitmap the shared one starts.
    pub shared: AtomicU16,
    /// Which list it is on.
    pub state: AtomicU8,
    /// The blocks from this one up have never been written. `u8::MAX` stands for none.
    pub untouched: AtomicU8,
}

impl Record {
    /// The bytes before the part that starts a cache line.
    pub const LINKS: usize = std::mem::offset_of!(Self, first);
}
