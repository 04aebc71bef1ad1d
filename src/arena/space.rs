//! The arena's addresses: one range that grows upwards, with two tables that grow beside it.
//!
//! Nothing is reserved ahead, because `ulimit -v` and `mlockall` count reservations. The arena picks a
//! window at random among addresses that the kernel leaves alone, and maps it piece by piece:
//!
//! ```text
//! |          ← notes | page map →      | heap →                      |
//!                                      base                          base + WINDOW
//! ```
//!
//! So an address becomes an index with a subtraction and a shift, and the heap is one mapping. The tables
//! grow apart from one address, so that in a small process they share the kernel's page tables.

use crate::os::memory::{self, HUGE_PAGE, MapError, PAGE, QUIET_ADDRESSES};
use crate::os::process;
use std::ops::Range;

/// The most that one arena can span. It keeps the number of a 1 KiB granule within 32 bits.
pub const WINDOW: usize = 1 << 41;
/// The room for each table.
const TABLE_ROOM: usize = WINDOW / 16;
/// The alignment of the heap's first byte, and so the largest that an offset can vouch for.
pub const BASE_ALIGN: usize = 32 << 20;

/// What a strategy chooses about its arena.
#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    /// Each table has an element for every `1 << granule_shift` bytes of heap.
    pub granule_shift: u32,
    /// The size of the strategy's own record of a granule.
    pub note_bytes: usize,
    /// Huge pages are asked for once the heap has grown by this much. Any sooner, and a small program
    /// would pay for memory that it never touches.
    pub huge_after: usize,
}

/// An array beside the heap, mapped as far as the heap reaches.
#[derive(Clone, Copy)]
struct Table {
    descends: bool,
    element_bytes: usize,
    /// The offset at which the next mapping starts.
    mapped: usize,
}

impl Table {
    const fn new(descends: bool) -> Self {
        Self { descends, element_bytes: 0, mapped: 0 }
    }

    /// Where the bytes at `offsets` lie, for tables that start at `origin`.
    fn addresses(&self, origin: usize, offsets: Range<usize>) -> Range<usize> {
        if self.descends {
            origin - offsets.end..origin - offsets.start
        } else {
            origin + offsets.start..origin + offsets.end
        }
    }
}

pub struct Space {
    base: usize,
    len: usize,
    origin: usize,
    granule_shift: u32,
    tables: [Table; 2],
}

impl Space {
    pub const UNPLACED: Self =
        Self { base: 0, len: 0, origin: 0, granule_shift: 0, tables: [Table::new(false), Table::new(true)] };

    pub fn configure(&mut self, geometry: Geometry, entry_bytes: usize) {
        self.granule_shift = geometry.granule_shift;
        self.tables[0].element_bytes = entry_bytes;
        self.tables[1].element_bytes = geometry.note_bytes;
    }

    pub fn base(&self) -> usize {
        self.base
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The page map's first entry lies at this address, and the first note just below it.
    pub fn origin(&self) -> usize {
        self.origin
    }

    /// The bytes of the tables that describe `len` bytes of heap.
    pub fn table_bytes(&self, len: usize) -> usize {
        self.tables.iter().map(|table| (len >> self.granule_shift) * table.element_bytes).sum()
    }

    /// Maps more heap, with room for `len` bytes at a multiple of `align`, and returns the new offsets.
    /// They follow the old ones unless something else was mapped in the way. `prepare` gets the new
    /// length first, and may refuse.
    pub fn grow(
        &mut self,
        len: usize,
        align: usize,
        mut prepare: impl FnMut(usize) -> Option<()>,
    ) -> Option<Range<usize>> {
        let mut start = self.len;
        for attempt in 0..24 {
            if self.len == 0 {
                self.place(attempt);
            }
            let end = (start.next_multiple_of(align) + len).next_multiple_of(HUGE_PAGE);
            if end > WINDOW {
                return None;
            }
            prepare(end)?;
            match self.map_tables(end).and_then(|()| memory::map_at(self.base + start, end - start)) {
                Ok(()) => {
                    self.len = end;
                    return Some(start..end);
                }
                Err(MapError::Refused) => return None,
                Err(MapError::Occupied) if self.len == 0 => {}
                Err(MapError::Occupied) => start += HUGE_PAGE << attempt,
            }
        }
        None
    }

    /// Picks a window, giving up whatever an earlier try had mapped.
    fn place(&mut self, attempt: usize) {
        self.unmap_tables();
        let choices = (QUIET_ADDRESSES.len() - WINDOW - 2 * TABLE_ROOM) / BASE_ALIGN;
        let choice = process::random(std::ptr::from_ref(self) as usize + attempt) % choices;
        let start = QUIET_ADDRESSES.start + choice * BASE_ALIGN;
        self.origin = start + TABLE_ROOM + HUGE_PAGE / 2;
        self.base = start + 2 * TABLE_ROOM;
    }

    fn map_tables(&mut self, end: usize) -> Result<(), MapError> {
        for table in &mut self.tables {
            let needed = (end >> self.granule_shift) * table.element_bytes;
            if needed > table.mapped {
                let step = (needed - table.mapped).next_multiple_of(16 * PAGE);
                memory::map_at(table.addresses(self.origin, table.mapped..table.mapped + step).start, step)?;
                table.mapped += step;
            }
        }
        Ok(())
    }

    fn unmap_tables(&mut self) {
        for table in &mut self.tables {
            let mapped = std::mem::take(&mut table.mapped);
            // SAFETY: we mapped it, and it describes no heap.
            unsafe { memory::unmap(table.addresses(self.origin, 0..mapped).start, mapped) };
        }
    }

    /// Gives back a stretch of heap and the whole pages of the tables that describe it. Returns
    /// whether the stretch now reads as zero.
    ///
    /// # Safety
    /// All of `offsets` is free, and stays so meanwhile.
    pub unsafe fn discard(&self, offsets: Range<usize>) -> bool {
        // SAFETY: free granules have blank entries in the page map, and nobody reads their notes.
        unsafe {
            for table in &self.tables {
                let at = |offset: usize| (offset >> self.granule_shift) * table.element_bytes;
                memory::discard(table.addresses(self.origin, at(offsets.start)..at(offsets.end)));
            }
            memory::discard(self.base + offsets.start..self.base + offsets.end)
        }
    }
}

impl Drop for Space {
    fn drop(&mut self) {
        self.unmap_tables();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn discarding_blanks_only_the_records_of_that_stretch() {
        const GRANULES: usize = 4096;
        const SHIFT: u32 = 12;
        let (mut space, mut rng) = (Space::UNPLACED, fastrand::Rng::with_seed(1));
        space.configure(Geometry { granule_shift: SHIFT, note_bytes: 136, huge_after: 0 }, 16);
        while space.len() < GRANULES << SHIFT {
            space.grow(1, 1, |_| Some(())).unwrap();
        }
        let records = |granule: usize| {
            let (entry, note) = (space.origin() + granule * 16, space.origin() - (granule + 1) * 136);
            // SAFETY: the tables are mapped for every granule, and the test uses one record at a time.
            [(entry, 16), (note, 136)]
                .map(|(at, len)| unsafe { std::slice::from_raw_parts_mut(at as *mut u8, len) })
        };
        for _ in 0..20 {
            (0..GRANULES).flat_map(records).for_each(|record| record.fill(1));
            let first = rng.usize(..GRANULES - 600);
            let stretch = first..rng.usize(first + 600..=GRANULES);
            // SAFETY: nothing uses the heap.
            assert!(unsafe { space.discard(stretch.start << SHIFT..stretch.end << SHIFT) });
            let mut others = (0..GRANULES).filter(|granule| !stretch.contains(granule)).flat_map(records);
            assert!(others.all(|record| !record.contains(&0)));
            assert!(records(first + 300).iter().all(|record| !record.contains(&1)));
        }
    }
}
