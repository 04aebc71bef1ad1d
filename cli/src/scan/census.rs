//! The live blocks of a heap, numbered in order of address.

use std::ops::Range;

use polymalloc_layers::arena::{CHUNK, Record};
use polymalloc_layers::checks::{Label, Labelling};
use polymalloc_layers::heap::{self, Extent, ExtentKind, Memory};

use super::graph::prefetch;
use crate::inspect::Heap;

pub type Id = u32;

/// Numbers above the blocks' are for roots.
const MOST_BLOCKS: usize = 3 << 30;
/// One look at a heap has a time limit, so a long census takes several.
const EXTENTS_IN_A_LOOK: usize = 4096;

/// A span, or one larger block.
pub struct Row {
    pub start: usize,
    pub stride: usize,
    pub size: usize,
    /// A span's chunk, and the address of its record.
    pub span: Option<(u32, usize)>,
    pub capacity: u32,
    /// Where its bits start in [`Census::words`].
    first_word: u32,
}

impl Row {
    pub fn end(&self) -> usize {
        self.start + self.capacity as usize * self.stride
    }

    /// A span's record, with its own bitmap.
    pub fn record(&self) -> Option<Range<usize>> {
        self.span
            .map(|(_, start)| start..start + size_of::<Record>() + 8 * self.capacity.div_ceil(64) as usize)
    }
}

#[derive(Clone, Copy)]
pub struct Block {
    pub id: Id,
    pub start: usize,
    pub size: usize,
}

impl Block {
    pub fn range(self) -> Range<usize> {
        self.start..self.start + self.size
    }
}

#[derive(Default)]
pub struct Census {
    /// In order and apart. Each has a live block.
    pub rows: Vec<Row>,
    /// Which of 64 blocks are live, and the number of the first of those.
    words: Vec<(u64, Id)>,
    pub len: usize,
    /// One for each block, if the process keeps them.
    pub labels: Vec<Label>,
    /// The process is not running, so the labels stay true.
    pub is_settled: bool,
    /// All that is the heap's, free or not, and its records.
    pub territory: Vec<Range<usize>>,
}

impl Census {
    pub fn take(heap: &Heap, labelling: Option<Labelling>) -> Option<Self> {
        let (mut census, mut extents) = (Self::default(), Vec::new());
        heap.walk(&mut |extent| {
            match census.territory.last_mut() {
                Some(last) if last.end == extent.address => last.end += extent.len,
                _ => census.territory.push(extent.address..extent.address + extent.len),
            }
            extents.extend(Some(extent).filter(|it| !matches!(it.kind, ExtentKind::Free { .. })));
        })?;
        heap::survey_records(&heap.remote, heap.library.heap, &mut |records| census.territory.push(records))?;
        extents.sort_by_key(|extent| extent.address);
        for extents in extents.chunks(EXTENTS_IN_A_LOOK) {
            let look = heap.remote.look();
            extents.iter().for_each(|&extent| census.add(&look, extent, labelling));
            (census.len < MOST_BLOCKS && !look.is_late()).then_some(())?;
        }
        Some(census)
    }

    /// The spans that start in one chunk, with numbers of their own and no labels.
    pub fn of_chunk(heap: &Heap, index: u32) -> Self {
        let (mut census, look) = (Self::default(), heap.remote.look());
        heap::survey_chunk(&look, heap.library.heap, index as usize, &mut |extent| {
            if matches!(extent.kind, ExtentKind::Span { .. }) {
                census.add(&look, extent, None);
            }
        });
        census
    }

    fn add(&mut self, memory: &impl Memory, extent: Extent, labelling: Option<Labelling>) {
        let (lead, stride, size, capacity, bits) = match extent.kind {
            ExtentKind::Span { lead, stride, block_size, capacity, bits, .. } => {
                (lead, stride, block_size, capacity, Some(bits))
            }
            ExtentKind::Large { lead, size } => (lead, size, size, 1, None),
            ExtentKind::Mapping => (0, extent.len, extent.len, 1, None),
            ExtentKind::Free { .. } => return,
        };
        let (start, first_word, before) = (extent.address + lead, self.words.len(), self.len);
        if size == 0 || (start | size) % 8 != 0 || self.rows.last().is_some_and(|last| start < last.end()) {
            return;
        }
        for index in 0..capacity.div_ceil(64) {
            let all = u64::MAX >> (64 - (capacity - 64 * index).min(64));
            let mut live = all & !bits.map_or(Some(0), |bits| bits.free(memory, index)).unwrap_or(all);
            for (labelling, bit) in labelling.iter().cycle().zip(ones(live)) {
                match labelling.label(memory, start + (64 * index + bit) * stride, size) {
                    Some(label) if label.is_freed => live ^= 1 << bit,
                    label => self.labels.push(label.unwrap_or(Label { size, ..Label::default() })),
                }
            }
            self.words.push((live, self.len as Id));
            self.len += live.count_ones() as usize;
        }
        if self.len == before {
            return self.words.truncate(first_word);
        }
        let span = bits.map(|bits| ((extent.offset / CHUNK) as u32, bits.record()));
        self.rows.push(Row {
            start,
            stride,
            size,
            span,
            capacity: capacity as u32,
            first_word: first_word as u32,
        });
    }

    pub fn blocks_of<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = Block> + 'a {
        let words = &self.words[row.first_word as usize..][..row.capacity.div_ceil(64) as usize];
        words.iter().enumerate().flat_map(move |(index, &(live, first))| {
            let start = move |bit| row.start + (64 * index + bit) * row.stride;
            ones(live).zip(first..).map(move |(bit, id)| Block { id, start: start(bit), size: row.size })
        })
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.rows.iter().flat_map(|row| self.blocks_of(row))
    }

    #[inline]
    pub fn prefetch(&self, row: &Row) {
        let first = row.first_word as usize;
        [first, first + row.capacity as usize / 64].into_iter().for_each(|word| prefetch(&self.words, word));
    }

    /// The live block of `row` in which `address` lies.
    #[inline]
    pub fn block_in(&self, row: &Row, address: usize) -> Option<Block> {
        let offset = address.checked_sub(row.start).filter(|_| address < row.end())?;
        let index = if row.capacity == 1 { 0 } else { (offset as u32 / row.stride as u32) as usize };
        let (live, first) = self.words[row.first_word as usize + index / 64];
        let id = first + (live & ((1 << (index % 64)) - 1)).count_ones();
        (live >> (index % 64) & 1 == 1).then_some(Block {
            id,
            start: row.start + index * row.stride,
            size: row.size,
        })
    }

    /// The program's bytes. With no label, that is all of the block.
    #[inline]
    pub fn bytes_of(&self, block: Block) -> Range<usize> {
        let labelled = |label: &Label| block.start + label.offset..block.start + label.offset + label.size;
        self.labels.get(block.id as usize).map_or(block.range(), labelled)
    }

    /// Where it may hold a pointer, and where one may point.
    #[inline]
    pub fn reach_of(&self, block: Block) -> Range<usize> {
        if self.is_settled { self.bytes_of(block) } else { block.range() }
    }
}

fn ones(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(lowest)
    })
}
