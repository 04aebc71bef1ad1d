//! Chunks that lie wherever the kernel had room, for an arena whose window cannot grow.
//!
//! An annex goes on with the arena's offsets. It starts with a few chunks that have no memory and are never lent.
//! They keep a run from crossing into it, and make its offsets agree with its addresses in alignment.
//!
//! ```text
//! offsets     start           first                        end
//!             | never lent    | chunks, in one mapping     |
//! tables      | Annex | ← headers | page map → | ← records |      in another
//! ```
//!
//! An annex stays mapped while its arena lasts, so nothing else can come to lie inside it.

use super::addresses::{Addresses, BASE_ALIGN, ENTRY_BYTES, Geometry, WINDOW};
use super::units::CHUNK;
use crate::os::{Mapping, memory};
use std::ops::Range;

/// It lies at the start of its tables, and does not change.
#[repr(C, align(64))]
pub struct Annex {
    pub(crate) addresses: Addresses,
    pub(crate) start: usize,
    first: usize,
    pub(crate) end: usize,
    /// The one whose `end` is this one's `start`, or none after the window.
    pub(crate) previous: Option<&'static Annex>,
    pub(crate) tables_len: usize,
}

impl Annex {
    #[inline]
    pub fn offset_of(&self, address: usize) -> Option<usize> {
        Some(address.wrapping_sub(self.addresses.base))
            .filter(|offset| (self.first..self.end).contains(offset))
    }

    /// The chunks that have memory.
    pub fn chunks(&self) -> Range<usize> {
        self.first / CHUNK..self.end / CHUNK
    }

    /// The addresses of its tables, itself among them.
    pub fn tables(&self) -> Range<usize> {
        let start = std::ptr::from_ref(self).addr();
        start..start + self.tables_len
    }
}

/// The memory for an annex that has no offsets yet.
pub struct Plot {
    chunks: Mapping,
    tables: Mapping,
    geometry: Geometry,
}

impl Plot {
    /// The bytes of each table. The headers are also for the chunks that are never lent, and for one after the last.
    fn lens(chunks: usize, geometry: Geometry) -> [usize; 3] {
        let [headers, entries, records] = geometry.strides();
        [(chunks + BASE_ALIGN / CHUNK + 1) * headers, chunks * entries, chunks * records]
    }

    pub fn map(chunks: usize, geometry: Geometry) -> Option<Self> {
        let tables = Mapping::new(size_of::<Annex>() + Self::lens(chunks, geometry).iter().sum::<usize>())?;
        let chunks = Mapping::aligned(chunks * CHUNK, CHUNK)?;
        for mapping in [&tables, &chunks] {
            memory::advise_huge(mapping.start().addr(), mapping.bytes(), false);
        }
        Some(Self { chunks, tables, geometry })
    }

    /// The offsets of its chunks, if it follows the first `start` bytes of the arena and the arena has that many.
    pub fn offsets_after(&self, start: usize) -> Option<Range<usize>> {
        let first = start + CHUNK + self.chunks.start().addr().wrapping_sub(start + CHUNK) % BASE_ALIGN;
        Some(first..first + self.chunks.bytes()).filter(|offsets| offsets.end <= WINDOW)
    }

    /// Makes it the annex that follows `start`, with those `offsets`. It is for the caller to unmap.
    pub fn build(
        self,
        start: usize,
        offsets: Range<usize>,
        previous: Option<&'static Annex>,
    ) -> &'static Annex {
        let (Self { chunks, tables, geometry }, first) = (&self, offsets.start);
        let [headers_len, entries_len, records_len] = Self::lens(offsets.len() / CHUNK, *geometry);
        let headers_end = tables.start().addr() + size_of::<Annex>() + headers_len;
        let addresses = Addresses {
            base: chunks.start().addr().wrapping_sub(first),
            headers: headers_end + start / CHUNK * geometry.header_bytes,
            entries: headers_end.wrapping_sub((first >> geometry.granule_shift) * ENTRY_BYTES),
            records: headers_end + entries_len + records_len + first / CHUNK * geometry.chunk_record_bytes,
            geometry: *geometry,
        };
        let annex = Annex { addresses, start, first, end: offsets.end, previous, tables_len: tables.bytes() };
        let place = tables.start().cast::<Annex>();
        std::mem::forget(self);
        // SAFETY: the mapping starts with room for it, and now stays.
        unsafe {
            place.write(annex);
            &*place
        }
    }
}
