//! The arena's addresses: one range of chunks, and three tables that grow beside it.
//!
//! Nothing is reserved ahead, because `ulimit -v` and `mlockall` count reservations. The arena picks a
//! window at random among addresses that the kernel leaves alone, and maps it piece by piece:
//!
//! ```text
//! |  ← chunk headers | page map →        ← span records | | chunks →                  |
//!                    origin                               base                        base + window
//! ```
//!
//! So an address becomes an index with a subtraction and a shift. The tables grow apart from two points, so
//! that in a small process they share the kernel's page tables.

use super::chunk::Chunk;
use super::record::Record;
use super::table::{Place, Table, map_step, patience};
use super::units::{CHUNK, PAGE, Run};
use crate::os::memory::{self, MapError};
use crate::os::{loads, process};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// The most that an arena can span. It keeps the number of a 1 KiB granule within 31 bits.
pub const WINDOW: usize = 1 << 41;
/// The alignment of the first chunk, and so the largest that an offset can vouch for.
pub const BASE_ALIGN: usize = 32 << 20;
/// The size of an entry of the page map.
pub const ENTRY_BYTES: usize = 16;
/// Unmapped addresses between the records and the first block, which an underflow must not cross.
const GAP: usize = CHUNK / 2;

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
    /// For each table, its bytes for one chunk.
    pub fn strides(self) -> [usize; 3] {
        [self.header_bytes, (CHUNK >> self.granule_shift) * ENTRY_BYTES, self.chunk_record_bytes]
    }
}

/// Where everything lies, once the arena has been placed.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Addresses {
    pub base: usize,
    pub origin: usize,
    pub geometry: Geometry,
}

impl Addresses {
    #[inline]
    pub fn header(&self, chunk: usize) -> usize {
        self.origin - (chunk + 1) * self.geometry.header_bytes
    }

    #[inline]
    pub fn entry(&self, offset: usize) -> usize {
        self.origin + (offset >> self.geometry.granule_shift) * ENTRY_BYTES
    }

    /// The record of the span that is `run`. A span of a buddy tree is known by its node, largest nodes first,
    /// so that the records of a chunk of long spans lie together.
    #[inline]
    pub fn record(&self, run: Run) -> usize {
        let (chunk, offset) = (run.start / CHUNK, run.start % CHUNK);
        let is_paged = self.geometry.granule_shift == PAGE.ilog2() as usize;
        let index = if is_paged { offset / PAGE } else { (CHUNK + offset) >> ((run.len - 1).ilog2() + 1) };
        self.base - GAP - (chunk + 1) * self.geometry.chunk_record_bytes + index * self.geometry.record_bytes
    }

    /// Starts to fetch the record that the block at `offset` needs, unless its span starts on an earlier page.
    #[inline]
    pub fn prefetch_record(&self, offset: usize, span_len: usize) {
        let record = self.record(Run { start: offset, len: span_len });
        loads::prefetch(record);
        loads::prefetch(record + size_of::<Record>() + 8);
    }

    fn places(&self) -> [Place; 3] {
        [(self.origin, true), (self.origin, false), (self.base - GAP, true)]
            .map(|(origin, descends)| Place { origin, descends })
    }
}

/// The first six words are an [`Addresses`].
#[repr(C)]
pub struct Space {
    pub(super) base: AtomicUsize,
    pub(super) origin: AtomicUsize,
    pub(super) geometry: [AtomicUsize; 4],
    /// The bytes of the arena that the tables describe. They have one more header than that.
    pub(crate) len: AtomicUsize,
    tables: [Table; 3],
}

/// The most that the arena can span on this system.
pub fn window() -> usize {
    WINDOW.min(1 << (memory::quiet_addresses().len() / 2).ilog2())
}

impl Space {
    pub(super) const fn new() -> Self {
        Self {
            base: AtomicUsize::new(0),
            origin: AtomicUsize::new(0),
            geometry: [const { AtomicUsize::new(0) }; 4],
            len: AtomicUsize::new(0),
            tables: [const { Table::new() }; 3],
        }
    }

    pub(super) fn configure(&self, geometry: Geometry) {
        let words = [
            geometry.granule_shift,
            geometry.header_bytes,
            geometry.record_bytes,
            geometry.chunk_record_bytes,
        ];
        self.geometry.iter().zip(words).for_each(|(field, word)| field.store(word, Relaxed));
    }

    #[inline]
    pub fn addresses(&self) -> Addresses {
        let [granule_shift, header_bytes, record_bytes, chunk_record_bytes] =
            self.geometry.each_ref().map(|field| field.load(Relaxed));
        let geometry = Geometry { granule_shift, header_bytes, record_bytes, chunk_record_bytes };
        Addresses { base: self.base(), origin: self.origin.load(Relaxed), geometry }
    }

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.base.load(Relaxed)
    }

    /// How many chunks the tables describe.
    #[inline]
    pub fn chunks(&self) -> usize {
        self.len.load(Acquire) / CHUNK
    }

    /// The header of a chunk that the tables describe, or of the one after those.
    #[inline]
    pub fn chunk(&self, chunk: usize) -> &Chunk {
        debug_assert!(chunk <= self.chunks() && self.chunks() > 0);
        // SAFETY: numbers of chunks come from runs that the arena lent, and zeros are a valid header.
        unsafe { &*(self.addresses().header(chunk) as *const Chunk) }
    }

    /// Has the tables describe the first `chunks` chunks.
    pub(super) fn cover(&self, chunks: usize) -> Option<()> {
        if chunks > self.chunks() {
            if self.base.load(Acquire) == 0 {
                self.place()?;
            }
            let addresses = self.addresses();
            let lens = addresses.geometry.strides().map(|stride| (chunks + 1) * stride);
            for ((table, place), len) in self.tables.iter().zip(addresses.places()).zip(lens) {
                table.reach(place, len, map_step, patience()).ok()?;
            }
            self.len.fetch_max(chunks * CHUNK, AcqRel);
        }
        Some(())
    }

    /// Picks a window whose first page of headers is vacant. Of threads that race, the first has its way.
    #[cold]
    fn place(&self) -> Option<()> {
        let (quiet, room) = (memory::quiet_addresses(), window() / 16);
        let choices = (quiet.len() - window() - 3 * room) / BASE_ALIGN;
        let at_random = (0..24).map(|attempt| {
            quiet.start + process::random(std::ptr::from_ref(self) as usize + attempt) % choices * BASE_ALIGN
        });
        // ThreadSanitizer, for one, reserves all the quiet addresses. The kernel then knows where there is room.
        let mut starts = at_random.chain(std::iter::once(4 * room).filter_map(memory::vacancy));
        while self.origin.load(Acquire) == 0 {
            let origin = starts.next()?.next_multiple_of(BASE_ALIGN) + room + CHUNK / 2;
            let claim = |address, len| {
                map_step(address, len)?;
                if self.origin.compare_exchange(0, origin, AcqRel, Acquire).is_ok() {
                    return Ok(());
                }
                // SAFETY: we have just mapped this.
                unsafe { memory::unmap(address, len) };
                Err(MapError::Occupied)
            };
            if self.tables[0].start(Place { origin, descends: true }, claim) == Err(MapError::Refused) {
                return None;
            }
        }
        let _ =
            self.base.compare_exchange(0, self.origin.load(Acquire) - CHUNK / 2 + 2 * room, AcqRel, Acquire);
        Some(())
    }

    /// The addresses of a run.
    #[inline]
    pub fn range(&self, run: Run) -> std::ops::Range<usize> {
        self.base() + run.start..self.base() + run.end()
    }

    /// Gives back the whole pages of the page map and of the records that describe only `run`.
    ///
    /// # Safety
    /// The run is free, and stays so meanwhile.
    pub unsafe fn discard_tables(&self, run: Run) {
        let addresses = self.addresses();
        let (first, end) = (run.start.div_ceil(CHUNK), run.end() / CHUNK);
        // SAFETY: free memory has blank entries, and nobody reads the records of an empty chunk.
        unsafe {
            memory::discard(addresses.entry(run.start)..addresses.entry(run.end()));
            if first < end {
                let stride = addresses.geometry.chunk_record_bytes;
                memory::discard(addresses.places()[2].addresses(first * stride..end * stride));
            }
        }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        if self.base() == 0 {
            return;
        }
        for chunk in (0..self.chunks()).filter(|&chunk| self.chunk(chunk).mapped.load(Relaxed)) {
            // SAFETY: we mapped it, and its blocks end with their arena.
            unsafe { memory::unmap(self.base() + chunk * CHUNK, CHUNK) };
        }
        for (table, place) in self.tables.iter().zip(self.addresses().places()) {
            // SAFETY: we mapped it, and it describes nothing now.
            unsafe { memory::unmap(place.addresses(0..table.mapped()).start, table.mapped()) };
        }
    }
}
