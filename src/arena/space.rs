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
//! So an address becomes an offset with a subtraction. The tables grow apart from two points, so that in a small
//! process they share the kernel's page tables.
//!
//! If something else is in the way, the window stays as long as it is, and later offsets lie in annexes.

use super::addresses::{Addresses, BASE_ALIGN, Geometry, WINDOW};
use super::annex::{Annex, Plot};
use super::chunk::{Chunk, Owner};
use super::table::{Place, Table, map_step, patience};
use super::units::{CHUNK, Run};
use crate::os::memory::{self, MapError};
use crate::os::process;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

/// A survey reads the first three words.
#[repr(C)]
pub struct Space {
    pub(super) base: AtomicUsize,
    pub(super) origin: AtomicUsize,
    pub(super) geometry: [AtomicUsize; 4],
    /// The bytes of the window that its tables describe. They have one more header than that.
    pub(crate) len: AtomicUsize,
    /// The last annex, or null. This and `len` change only under the arena's lock.
    pub(crate) annex: AtomicPtr<Annex>,
    pub(crate) tables: [Table; 3],
}

fn places(window: Addresses) -> [Place; 3] {
    [(window.headers, true), (window.entries, false), (window.records, true)]
        .map(|(origin, descends)| Place { origin, descends })
}

/// The most that the window can span on this system.
fn longest_window() -> usize {
    WINDOW.min(1 << (memory::quiet_addresses().len() / 2).ilog2())
}

impl Space {
    pub(super) const fn new() -> Self {
        Self {
            base: AtomicUsize::new(0),
            origin: AtomicUsize::new(0),
            geometry: [const { AtomicUsize::new(0) }; 4],
            len: AtomicUsize::new(0),
            annex: AtomicPtr::new(std::ptr::null_mut()),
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

    /// The addresses of the window, once it has been placed.
    #[inline]
    pub fn window(&self) -> Addresses {
        let [granule_shift, header_bytes, record_bytes, chunk_record_bytes] =
            self.geometry.each_ref().map(|field| field.load(Relaxed));
        let geometry = Geometry { granule_shift, header_bytes, record_bytes, chunk_record_bytes };
        Addresses::of_window(self.base(), self.origin.load(Relaxed), geometry)
    }

    #[inline(always)]
    pub(super) fn base(&self) -> usize {
        self.base.load(Relaxed)
    }

    #[inline(always)]
    pub(super) fn last_annex(&self) -> Option<&'static Annex> {
        // SAFETY: an annex is whole before it is stored here, and lasts as long as we do.
        unsafe { self.annex.load(Acquire).as_ref() }
    }

    /// From the last to the first.
    fn annexes(&self) -> impl Iterator<Item = &Annex> {
        std::iter::successors(self.last_annex(), |annex| annex.previous)
    }

    #[cold]
    #[inline(never)]
    fn find_annex(&self, wanted: impl Fn(&Annex) -> bool) -> Option<&Annex> {
        self.annexes().find(|annex| wanted(annex))
    }

    /// The annex that has `offset`, unless the window has.
    #[inline]
    pub(super) fn annex_at(&self, offset: usize) -> Option<&Annex> {
        self.last_annex().and_then(|_| self.find_annex(move |annex| annex.start <= offset))
    }

    /// The annex in which `address` lies. This goes before the window: the kernel may have put it in a gap of that.
    #[inline]
    pub(super) fn annex_holding(&self, address: usize) -> Option<&Annex> {
        self.last_annex().and_then(|_| self.find_annex(move |annex| annex.offset_of(address).is_some()))
    }

    /// The addresses of the window or annex that has `offset`.
    #[inline]
    pub fn addresses(&self, offset: usize) -> Addresses {
        self.annex_at(offset).map_or_else(|| self.window(), |annex| annex.addresses)
    }

    #[inline]
    pub fn address(&self, offset: usize) -> usize {
        self.addresses(offset).address(offset)
    }

    /// The offset of an address that is in the arena.
    #[inline]
    pub fn offset(&self, address: usize) -> usize {
        address.wrapping_sub(self.annex_holding(address).map_or(self.base(), |annex| annex.addresses.base))
    }

    /// The offset of any address, if it is in the arena.
    #[inline]
    pub fn find(&self, address: usize) -> Option<usize> {
        let len = self.len.load(Acquire);
        let in_window = Some(address.wrapping_sub(self.base())).filter(|&offset| offset < len);
        self.annex_holding(address).map_or(in_window, |annex| annex.offset_of(address))
    }

    /// How many chunks the tables describe.
    #[inline]
    pub fn chunks(&self) -> usize {
        self.last_annex().map_or_else(|| self.len.load(Acquire), |annex| annex.end) / CHUNK
    }

    /// The header of a chunk that the tables describe, or of the one after those.
    #[inline]
    pub fn chunk(&self, chunk: usize) -> &Chunk {
        debug_assert!(chunk <= self.chunks() && self.chunks() > 0);
        let header = self.addresses(chunk * CHUNK).header(chunk);
        // SAFETY: numbers of chunks come from runs that the arena lent, and zeros are a valid header.
        unsafe { &*(header as *const Chunk) }
    }

    /// Maps the window's tables for its first `chunks` chunks.
    pub(super) fn map_tables(&self, chunks: usize) -> Result<(), MapError> {
        if self.last_annex().is_some() || chunks * CHUNK > longest_window() {
            return Err(MapError::Occupied);
        }
        if self.base.load(Acquire) == 0 {
            self.place()?;
        }
        let window = self.window();
        let lens = window.geometry.strides().map(|stride| (chunks + 1) * stride);
        let mut tables = self.tables.iter().zip(places(window)).zip(lens);
        tables.try_for_each(|((table, place), len)| table.reach(place, len, map_step, patience()))
    }

    /// Lengthens the window to the `chunks` that it has tables for, unless it has had its last. The caller holds the
    /// arena's lock.
    pub(super) fn lengthen(&self, chunks: usize) {
        if self.last_annex().is_none() {
            self.len.fetch_max(chunks * CHUNK, AcqRel);
        }
    }

    /// Adds an annex, or gives the plot back if the offsets have run out. `withhold` gets the chunks that are never
    /// to be lent, before they count. The caller holds the arena's lock.
    pub(super) fn add_annex(&self, plot: Plot, withhold: impl FnOnce(Range<usize>)) -> Result<(), Plot> {
        let start = self.chunks() * CHUNK;
        let Some(offsets) = plot.offsets_after(start) else { return Err(plot) };
        withhold(start / CHUNK..offsets.start / CHUNK);
        self.annex
            .store(std::ptr::from_ref(plot.build(start, offsets, self.last_annex())).cast_mut(), Release);
        Ok(())
    }

    /// Picks a window whose first page of headers is vacant. Of threads that race, the first has its way.
    #[cold]
    fn place(&self) -> Result<(), MapError> {
        let (quiet, room) = (memory::quiet_addresses(), longest_window() / 16);
        let choices = (quiet.len() - longest_window() - 3 * room) / BASE_ALIGN;
        let mut starts = (0..24).map(|attempt| {
            quiet.start + process::random(std::ptr::from_ref(self) as usize + attempt) % choices * BASE_ALIGN
        });
        while self.origin.load(Acquire) == 0 {
            let origin =
                starts.next().ok_or(MapError::Occupied)?.next_multiple_of(BASE_ALIGN) + room + CHUNK / 2;
            let claim = |address, len| {
                map_step(address, len)?;
                // The first header is read before it is written, which would fault twice.
                // SAFETY: we have just mapped this, and no other thread uses it before the exchange.
                unsafe { (origin as *mut u8).sub(1).write_volatile(0) };
                if self.origin.compare_exchange(0, origin, AcqRel, Acquire).is_ok() {
                    return Ok(());
                }
                // SAFETY: we have just mapped this.
                unsafe { memory::unmap(address, len) };
                Err(MapError::Occupied)
            };
            if self.tables[0].start(Place { origin, descends: true }, claim) == Err(MapError::Refused) {
                return Err(MapError::Refused);
            }
        }
        let _ =
            self.base.compare_exchange(0, self.origin.load(Acquire) - CHUNK / 2 + 2 * room, AcqRel, Acquire);
        Ok(())
    }

    /// The start and the length of each of a window's tables, from copies of their words.
    pub fn tables_of(window: Addresses, states: [usize; 3]) -> [(usize, usize); 3] {
        std::array::from_fn(|index| {
            let (Place { origin, descends }, len) = (places(window)[index], Table::mapped_in(states[index]));
            (if descends { origin.wrapping_sub(len) } else { origin }, len)
        })
    }

    /// The addresses of a run.
    #[inline]
    pub fn range(&self, run: Run) -> Range<usize> {
        let start = self.address(run.start);
        start..start + run.len
    }

    /// Gives back the whole pages of the page map and of the records that describe only `run`.
    ///
    /// # Safety
    /// The run is free, and stays so meanwhile.
    pub unsafe fn discard_tables(&self, run: Run) {
        let addresses = self.addresses(run.start);
        let (first, end) = (run.start.div_ceil(CHUNK), run.end() / CHUNK);
        // SAFETY: free memory has blank entries, and nobody reads the records of an empty chunk.
        unsafe {
            memory::discard(addresses.entry(run.start)..addresses.entry(run.end()));
            if first < end {
                let records = addresses.records_of(end - 1);
                memory::discard(records..records + (end - first) * addresses.geometry.chunk_record_bytes);
            }
        }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        for index in 0..self.chunks() {
            // An annex has its chunks from the start. One with an owner that is not mapped has been let go.
            let (chunk, annex) = (self.chunk(index), self.annex_at(index * CHUNK));
            if chunk.mapped.load(Relaxed)
                || annex.is_some_and(|annex| annex.chunks().contains(&index)) && chunk.owner() == Owner::NONE
            {
                // SAFETY: we mapped it, and its blocks end with their arena.
                unsafe { memory::unmap(self.address(index * CHUNK), CHUNK) };
            }
        }
        let annexes = self.annexes().map(Annex::tables);
        let window = self.tables.iter().zip(places(self.window())).filter(|(table, _)| table.mapped() > 0);
        for table in window.map(|(table, place)| place.addresses(0..table.mapped())).chain(annexes) {
            // SAFETY: we mapped it, and it describes nothing now. The link to the annex before has been read.
            unsafe { memory::unmap(table.start, table.len()) };
        }
    }
}
