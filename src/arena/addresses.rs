//! Where a stretch of the arena lies, and the three tables that describe it.

use super::record::Record;
use super::units::{CHUNK, LINE, PAGE, PAGES_IN_CHUNK, Run};

/// The most that an arena can span. It keeps the number of a 1 KiB granule within 31 bits.
pub const WINDOW: usize = 1 << 41;
/// An offset and its address agree modulo this, so it is the largest alignment that an offset can vouch for.
pub const BASE_ALIGN: usize = 32 << 20;
/// The size of an entry of the page map.
pub const ENTRY_BYTES: usize = 16;

/// The shape of the tables, which the strategy chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Geometry {
    /// The page map has an entry for every `1 << granule_shift` bytes.
    pub granule_shift: usize,
    /// A chunk's header, and whatever the strategy keeps behind it.
    pub header_bytes: usize,
    /// The record of one span, and the records of one chunk.
    pub record_bytes: usize,
    pub chunk_record_bytes: usize,
}

impl Geometry {
    /// The bytes of a bitmap for a page of the smallest blocks.
    const BITMAP: usize = PAGE / 16 / 8;
    /// A span of pages has the records of all its pages to itself, and may end in the next chunk.
    const PAGE_RECORDS: usize = PAGES_IN_CHUNK + 32;

    /// For spans of whole pages. A record has room for both bitmaps unless its blocks are the smallest. Their shared
    /// bitmaps lie after the chunk's records, where a process with one thread never touches them.
    pub fn of_pages(header_bytes: usize) -> Self {
        let record_bytes = (size_of::<Record>() + Self::BITMAP).next_multiple_of(64);
        let chunk_record_bytes = Self::PAGE_RECORDS * (record_bytes + Self::BITMAP);
        let chunk_record_bytes = chunk_record_bytes.next_multiple_of(4096);
        Self { granule_shift: PAGE.ilog2() as usize, header_bytes, record_bytes, chunk_record_bytes }
    }

    /// For spans of up to 64 blocks that are nodes of a buddy tree, down to `leaf` bytes. A record is one cache line.
    pub fn of_nodes(header_bytes: usize, leaf: usize) -> Self {
        let record_bytes = size_of::<Record>() + 2 * size_of::<u64>();
        let chunk_record_bytes = 2 * CHUNK / leaf * record_bytes;
        Self { granule_shift: leaf.ilog2() as usize, header_bytes, record_bytes, chunk_record_bytes }
    }

    #[inline]
    fn is_paged(self) -> bool {
        self.granule_shift == PAGE.ilog2() as usize
    }

    /// For each table, its bytes for one chunk.
    pub fn strides(self) -> [usize; 3] {
        [self.header_bytes, (CHUNK >> self.granule_shift) * ENTRY_BYTES, self.chunk_record_bytes]
    }
}

/// Each address is the one for offset zero, though the stretch may start later. So the sums wrap.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Addresses {
    pub base: usize,
    /// The headers and the records descend from theirs, and the entries ascend.
    pub headers: usize,
    pub entries: usize,
    pub records: usize,
    pub geometry: Geometry,
}

impl Addresses {
    /// Unmapped addresses between a window's records and its first block, which an underflow must not cross.
    const GAP: usize = CHUNK / 2;

    /// Those of the window that `space.rs` draws.
    #[inline]
    pub fn of_window(base: usize, origin: usize, geometry: Geometry) -> Self {
        Self { base, headers: origin, entries: origin, records: base.wrapping_sub(Self::GAP), geometry }
    }

    #[inline]
    pub fn address(&self, offset: usize) -> usize {
        self.base.wrapping_add(offset)
    }

    #[inline]
    pub fn header(&self, chunk: usize) -> usize {
        self.headers.wrapping_sub((chunk + 1) * self.geometry.header_bytes)
    }

    #[inline]
    pub fn entry(&self, offset: usize) -> usize {
        self.entries.wrapping_add((offset >> self.geometry.granule_shift) * ENTRY_BYTES)
    }

    /// Where the records of a chunk start.
    #[inline]
    pub fn records_of(&self, chunk: usize) -> usize {
        self.records.wrapping_sub((chunk + 1) * self.geometry.chunk_record_bytes)
    }

    /// The record of the span that is `run`. A span of a buddy tree is known by its node, largest nodes first,
    /// so that the records of a chunk of long spans lie together.
    #[inline]
    pub fn record(&self, run: Run) -> usize {
        let (chunk, offset) = (run.start / CHUNK, run.start % CHUNK);
        let (index, skew) = if self.geometry.is_paged() {
            (offset / PAGE, LINE - Record::LINKS)
        } else {
            ((CHUNK + offset) >> ((run.len - 1).ilog2() + 1), 0)
        };
        self.records_of(chunk).wrapping_add(index * self.geometry.record_bytes + skew)
    }

    /// Where the shared bitmap of that span lies, if each of its bitmaps has `words`.
    #[inline]
    pub fn shared_bitmap(&self, run: Run, words: usize) -> usize {
        let (record_bytes, end) = (self.geometry.record_bytes, size_of::<Record>() + 8 * words);
        if !self.geometry.is_paged() || end + 8 * words <= run.len / PAGE * record_bytes {
            return self.record(run) + end;
        }
        let apart = Geometry::PAGE_RECORDS * record_bytes + run.start % CHUNK / PAGE * Geometry::BITMAP;
        self.records_of(run.start / CHUNK).wrapping_add(apart)
    }
}
