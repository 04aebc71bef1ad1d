//! From any word to the live block that it may point into.

use std::ops::Range;

use super::census::{Block, Census, Id, Row};
use super::graph::{Graph, prefetch};
use super::mend::LooseEnds;
use super::reader::Piece;
use crate::inspect::cpu;

/// Rows that lie further apart are in different zones.
const GAP: usize = 256 << 20;

const BATCH: usize = 32;

/// The end of a longer block is not looked for.
const LONGEST_ENDED: usize = 1 << 20;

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
    #[inline(always)]
    pub fn block_at(&self, address: usize) -> Option<Block> {
        self.census.block_in(self.row_among(self.rows_near(address), address)?, address)
    }

    /// The row of `address`, if it has one, is one of these or the next.
    #[inline(always)]
    fn rows_near(&self, address: usize) -> Range<usize> {
        let near = |zone: &Zone| {
            let cell = address.checked_sub(zone.start)? >> zone.cell_shift;
            Some(zone.cells[cell] as usize..zone.cells[cell + 1] as usize)
        };
        self.zones.get(self.zones.partition_point(|zone| zone.end <= address)).and_then(near).unwrap_or(0..0)
    }

    #[inline(always)]
    fn row_among(&self, near: Range<usize>, address: usize) -> Option<&'a Row> {
        let rows = &self.census.rows;
        rows.get(near.start + rows[near].partition_point(|row| row.end() <= address))
    }

    /// The words among `parts` of `words` that point into a block: the index of each, and its block. A tag in the bits
    /// above an address is ignored.
    pub fn targets(&self, words: &[u64], parts: impl IntoIterator<Item = Range<usize>>) -> Vec<(usize, Id)> {
        self.targets_or(words, parts, |_| {})
    }

    /// The same, and gives `astray` the index of each untagged word that might point into a later block.
    #[inline]
    pub fn targets_or(
        &self,
        words: &[u64],
        parts: impl IntoIterator<Item = Range<usize>>,
        mut astray: impl FnMut(usize),
    ) -> Vec<(usize, Id)> {
        let (Some(first), Some(last)) = (self.zones.first(), self.zones.last()) else { return Vec::new() };
        let address = |index: usize| words[index] as usize % (1 << cpu::ADDRESS_BITS);
        let (mut found, width) = (Vec::new(), last.end - first.start);
        let later = first.start.saturating_sub(GAP)..1 << cpu::ADDRESS_BITS;
        for part in parts {
            for index in part {
                if address(index).wrapping_sub(first.start) < width {
                    found.push((index, 0));
                } else if later.contains(&(words[index] as usize)) {
                    astray(index);
                }
            }
        }
        // A look-up waits for memory three times. With a loop for each, a batch of them waits side by side.
        let (mut near, mut rows, mut kept) = ([const { 0..0 }; BATCH], [None; BATCH], 0);
        for start in (0..found.len()).step_by(BATCH) {
            let batch = start..found.len().min(start + BATCH);
            for (near, &(index, _)) in near.iter_mut().zip(&found[batch.clone()]) {
                *near = self.rows_near(address(index));
                [near.start, near.end].into_iter().for_each(|row| prefetch(&self.census.rows, row));
            }
            for ((row, near), &(index, _)) in rows.iter_mut().zip(&near).zip(&found[batch.clone()]) {
                *row = self.row_among(near.clone(), address(index)).inspect(|row| self.census.prefetch(row));
            }
            for (row, at) in rows.iter().zip(batch) {
                let (index, address) = (found[at].0, address(found[at].0));
                let Some(block) = row.and_then(|row| self.census.block_in(row, address)) else {
                    later.contains(&(words[index] as usize)).then(|| astray(index));
                    continue;
                };
                let bytes = self.census.reach_of(block);
                found[kept] = (index, block.id);
                // A block of no bytes has only its start.
                kept += usize::from(bytes.contains(&address) || address == bytes.start);
            }
        }
        found.truncate(kept);
        found
    }

    /// Adds the pointers among `words` to the node that comes next.
    pub fn add_edges(&self, words: &[u64], graph: &mut Graph, loose: &mut LooseEnds) {
        let node = graph.len() as Id;
        for (index, target) in
            self.targets_or(words, Some(0..words.len()), |at| loose.note(node, words[at] as usize))
        {
            graph.point_to(target, self.is_end(words, index));
        }
    }

    /// Adds a node for each block of a piece.
    pub fn add_nodes(&self, piece: &Piece, graph: &mut Graph, loose: &mut LooseEnds) {
        let parts = piece.blocks.iter().map(|&block| piece.indices(self.census.reach_of(block)));
        let astray = |index: usize| {
            let after = piece.blocks.partition_point(|block| block.start <= piece.start + 8 * index);
            loose.note(piece.blocks[after - 1].id, piece.words[index] as usize);
        };
        let mut targets = self.targets_or(piece.words, parts.clone(), astray).into_iter().peekable();
        for part in parts {
            while let Some((index, target)) = targets.next_if(|(index, _)| part.contains(index)) {
                graph.point_to(target, self.is_end(&piece.words[part.clone()], index - part.start));
            }
            graph.end_node();
        }
    }

    /// Blocks have no header, so the end of one is the start of the next. A word is taken for an end where it lies among
    /// two more into the block before, as in a `std::vector` or a `FILE`.
    #[inline]
    fn is_end(&self, words: &[u64], index: usize) -> bool {
        let word = words[index] as usize;
        let near = [index.wrapping_sub(2), index.wrapping_sub(1), index + 1]
            .map(|at| words.get(at).map_or(0, |&it| it as usize));
        let within = |start: usize| {
            near.iter().filter(|it| (start..=word).contains(it)).count() >= 2
                && near[..2].iter().any(|it| (start..word).contains(it))
        };
        within(word.saturating_sub(LONGEST_ENDED))
            && self
                .block_at(word - 1)
                .is_some_and(|before| before.range().end == word && within(before.start))
    }
}
