//! Reads a subject's memory in pieces that fit the CPU's cache. Each pass cuts the same pieces, so they can be compared.

use std::ops::Range;

use polymalloc_layers::arena::PAGE;
use polymalloc_layers::os::hash::mix;
use polymalloc_layers::os::memory::page_size;

use super::census::{Block, Census, Row};
use crate::inspect::Subject;
use crate::symbols::Maps;

const WINDOW: usize = 256 << 10;

/// Some spans that lie side by side, or one larger block.
pub fn groups(census: &Census) -> impl Iterator<Item = &[Row]> {
    census.rows.chunk_by(|row, next| {
        row.span.and(next.span).is_some()
            && row.start / WINDOW == next.start / WINDOW
            && next.start - row.end() < PAGE
    })
}

/// The pieces of `addresses` that may have been written.
pub fn pieces(subject: &dyn Subject, maps: &Maps, addresses: Range<usize>) -> Vec<Range<usize>> {
    let (start, end) = (addresses.start.next_multiple_of(8), addresses.end / 8 * 8);
    let regions = maps.within(start..end);
    let written =
        regions.flat_map(|it| subject.written(it, start.max(it.range().start)..end.min(it.range().end)));
    let cut = |part: Range<usize>| {
        (part.start / WINDOW..part.end.div_ceil(WINDOW))
            .map(move |it| part.start.max(it * WINDOW)..part.end.min((it + 1) * WINDOW))
    };
    written.flat_map(cut).filter(|piece| !piece.is_empty()).collect()
}

pub struct Reader<'a> {
    subject: &'a dyn Subject,
    words: Vec<u64>,
    blocks: Vec<Block>,
    /// The bytes that could not be read, and were taken for zero.
    pub missed: usize,
}

pub struct Piece<'a> {
    pub start: usize,
    pub words: &'a [u64],
    /// The live ones, if it is of spans.
    pub blocks: &'a [Block],
}

impl<'a> Reader<'a> {
    pub fn of(subject: &'a dyn Subject) -> Self {
        Self { subject, words: Vec::new(), blocks: Vec::new(), missed: 0 }
    }

    /// From the first live block of a group of spans to the last.
    pub fn spans(&mut self, census: &Census, rows: &[Row]) -> Piece<'_> {
        self.blocks.clear();
        rows.iter().for_each(|row| census.blocks_of(row).for_each(|block| self.blocks.push(block)));
        let ends = self.blocks.first().zip(self.blocks.last());
        self.read(ends.map_or(0..0, |(first, last)| first.start..last.range().end))
    }

    pub fn piece(&mut self, addresses: Range<usize>) -> Piece<'_> {
        self.blocks.clear();
        self.read(addresses)
    }

    fn read(&mut self, addresses: Range<usize>) -> Piece<'_> {
        let (len, mut done) = (addresses.len() / 8, 0);
        self.words.resize(self.words.len().max(len), 0);
        let words = &mut self.words[..len];
        while done < len {
            done += self.subject.heap().remote.words(addresses.start + 8 * done, &mut words[done..]);
            let gap = (page_size() - (addresses.start + 8 * done) % page_size()).min(8 * (len - done));
            words[done..][..gap / 8].fill(0);
            (done, self.missed) = (done + gap / 8, self.missed + gap);
        }
        Piece { start: addresses.start, words, blocks: &self.blocks }
    }
}

impl Piece<'_> {
    /// Those of its whole words among `addresses`.
    #[inline]
    pub fn indices(&self, addresses: Range<usize>) -> Range<usize> {
        let index = |address: usize| (address.saturating_sub(self.start) / 8).min(self.words.len());
        index(addresses.start)..index(addresses.end)
    }

    #[inline]
    pub fn within(&self, addresses: Range<usize>) -> &[u64] {
        &self.words[self.indices(addresses)]
    }

    /// It changes with the words, and with the blocks that are live.
    pub fn print(&self) -> u64 {
        let blocks = self
            .blocks
            .iter()
            .fold(0, |sum: usize, block| sum.wrapping_add(mix(block.start).rotate_left(32) ^ block.size));
        u64::from(crc32fast::hash(object::pod::bytes_of_slice(self.words))) ^ mix(blocks) as u64
    }

    #[inline]
    pub fn print_of(&self, block: Block) -> u32 {
        let sum = self
            .within(block.range())
            .iter()
            .fold(0, |sum: u64, word| (sum.rotate_left(7) ^ word).wrapping_add(sum));
        (mix(sum as usize) >> 32) as u32
    }
}
