//! From any word to the live block that it may point into.

use super::census::{Block, Census, Id, Row};
use crate::inspect::cpu;

/// Rows that lie further apart are in different zones.
const GAP: usize = 256 << 20;

pub struct Finder<'a> {
    census: &'a Census,
    zones: Vec<Zone>,
}

/// Some rows that lie near each other, cut into about as many equal cells.
struct Zone {
    start: usize,
    end: usize,
    cell_shift: u32,
    /// For each cell and one more, the first row that ends after its start.
    cells: Vec<u32>,
}

impl<'a> Finder<'a> {
    pub fn of(census: &'a Census) -> Self {
        let mut first = 0;
        let zone = |rows: &[Row]| {
            let (start, end) = (rows[0].start, rows[rows.len() - 1].end());
            let cell_shift = ((end - start) / rows.len()).ilog2();
            let row_at = |cell: usize| {
                first + rows.partition_point(|row| row.end() <= start + (cell << cell_shift)) as u32
            };
            let cells = (0..((end - start) >> cell_shift) + 2).map(row_at).collect();
            first += rows.len() as u32;
            Zone { start, end, cell_shift, cells }
        };
        Self {
            census,
            zones: census.rows.chunk_by(|row, next| next.start - row.end() < GAP).map(zone).collect(),
        }
    }

    /// The block in whose room `address` lies.
    #[inline]
    pub fn block_at(&self, address: usize) -> Option<Block> {
        let zone = self.zones.get(self.zones.partition_point(|zone| zone.end <= address))?;
        let cell = address.checked_sub(zone.start)? >> zone.cell_shift;
        let [first, last] = [cell, cell + 1].map(|cell| zone.cells[cell] as usize);
        let rows = &self.census.rows;
        let row = first + rows[first..last].partition_point(|row| row.end() <= address);
        self.census.block_in(rows.get(row)?, address)
    }

    /// Visits the block that each word points into, if any. A tag in the bits above an address is ignored.
    #[inline]
    pub fn targets(&self, words: &[u64], mut visit: impl FnMut(Id)) {
        let (Some(first), Some(last)) = (self.zones.first(), self.zones.last()) else { return };
        let addresses = words.iter().map(|&word| word as usize % (1 << cpu::ADDRESS_BITS));
        for address in addresses.filter(|address| address.wrapping_sub(first.start) < last.end - first.start)
        {
            let Some(block) = self.block_at(address) else { continue };
            let bytes = self.census.bytes_of(block);
            // A block of no bytes has only its start.
            if bytes.contains(&address) || address == bytes.start {
                visit(block.id);
            }
        }
    }
}
