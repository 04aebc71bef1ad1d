//! Finds the unwind record of a function in a loaded object.

use std::ops::Range;
use std::slice;

/// The program or a shared library.
pub struct Object {
    /// Those of its code, and perhaps of more.
    pub addresses: Range<usize>,
    /// The address of `.eh_frame_hdr`, or 0 if there is none.
    pub index: usize,
}

/// The part of `.eh_frame` from a function's common entry (CIE) to the end of its own entry (FDE).
pub struct Record<'a> {
    pub bytes: &'a [u8],
    /// Where in `bytes` the function's own entry starts.
    pub entry: usize,
}

impl Object {
    /// The last function that starts at or before `pc`: its addresses up to the next one, and that of its entry.
    ///
    /// # Safety
    /// The object must stay loaded, as it does while a frame of this thread returns into it.
    pub unsafe fn function(&self, pc: usize) -> Option<(Range<usize>, usize)> {
        /// What every linker writes: version 1, a 4-byte pointer, a 4-byte count, and sorted pairs of
        /// 4-byte distances from the header to a function and to its entry.
        const HEADER: [u8; 4] = [1, 0x1b, 0x03, 0x3b];
        let header = self.index as *const u32;
        // SAFETY: `.eh_frame_hdr` is mapped and aligned, and is laid out as its first four bytes say.
        let table: &[[i32; 2]] = unsafe {
            if header.is_null() || header.read().to_ne_bytes() != HEADER {
                return None;
            }
            slice::from_raw_parts(header.add(3).cast(), header.add(2).read() as usize)
        };
        let address = |distance: i32| self.index.wrapping_add_signed(distance as isize);
        let after = table.partition_point(|&[function, _]| address(function) <= pc);
        let [start, entry] = table.get(after.checked_sub(1)?)?.map(address);
        Some((start..table.get(after).map_or(self.addresses.end, |&[next, _]| address(next)), entry))
    }

    /// The record of that function.
    ///
    /// # Safety
    /// The same.
    pub unsafe fn record(&self, pc: usize) -> Option<Record<'_>> {
        // SAFETY: the caller says so.
        let (_, entry) = unsafe { self.function(pc) }?;
        // SAFETY: an entry starts with its length and then the distance back to its common entry, each
        // counted from the second word, and both entries lie in `.eh_frame`.
        unsafe {
            let [length, back] = (entry as *const [u32; 2]).read_unaligned();
            // That length announces 64-bit DWARF, which compilers do not use in `.eh_frame`.
            if length == u32::MAX {
                return None;
            }
            let start = (entry + 4).checked_sub(back as usize)?;
            let bytes = slice::from_raw_parts(start as *const u8, back as usize + length as usize);
            Some(Record { bytes, entry: entry.checked_sub(start)? })
        }
    }
}
