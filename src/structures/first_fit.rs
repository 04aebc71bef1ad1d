//! First fit: chunks lie end to end in one block, and a request takes the first that is big enough.
//!
//! ```text
//!  header   data            header  data      header  data
//! [ 8 | 1 ][ 8 bytes ......][ 4 | 0 ][ zeros ][ 2 | 1 ][ .. ]
//!   |   `- in use, in the lowest bit
//!   `- the size of the data, always even
//! ```
//!
//! Headers lead only forwards, and the program can write over them. So a bitmap beside the block marks where
//! chunks start: it finds the left neighbour without a walk, and tells a header from data that looks like one.

use std::cell::Cell;

pub const HEADER: usize = 2;
/// A header and the least data.
const SMALLEST_CHUNK: usize = HEADER + 2;

/// Why a request was refused. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoRoom,
    NotAChunk,
    AlreadyFree,
    /// The header at this offset has been written over.
    Damaged(usize),
}

/// One bit for each even offset.
struct Marks<'a>(&'a mut [u64]);

impl Marks<'_> {
    fn place(offset: usize) -> (usize, u64) {
        (offset / 128, 1 << (offset / 2 % 64))
    }

    fn has(&self, offset: usize) -> bool {
        let (word, bit) = Self::place(offset);
        self.0[word] & bit != 0
    }

    fn set(&mut self, offset: usize, marked: bool) {
        let (word, bit) = Self::place(offset);
        self.0[word] = if marked { self.0[word] | bit } else { self.0[word] & !bit };
    }

    fn before(&self, offset: usize) -> Option<usize> {
        let (first, bit) = Self::place(offset);
        (0..=first).rev().find_map(|word| {
            let bits = self.0[word] & if word == first { bit - 1 } else { !0 };
            Some(word * 128 + 2 * bits.checked_ilog2()? as usize)
        })
    }

    fn after(&self, offset: usize) -> Option<usize> {
        let (first, bit) = Self::place(offset);
        (first..self.0.len()).find_map(|word| {
            let bits = self.0[word] & if word == first { !(bit | (bit - 1)) } else { !0 };
            (bits != 0).then(|| word * 128 + 2 * bits.trailing_zeros() as usize)
        })
    }
}

#[derive(Clone, Copy)]
struct Chunk {
    /// The offset of its header.
    start: usize,
    end: usize,
    in_use: bool,
}

/// A view of a block and its marks, which hold all the state.
///
/// No two free chunks are neighbours, and the data of a free chunk is zero.
pub struct FirstFit<'a> {
    block: &'a [Cell<u8>],
    starts: Marks<'a>,
    /// Where a freed chunk started, until the place is used again. Merging would hide a double free otherwise.
    freed: Marks<'a>,
}

impl<'a> FirstFit<'a> {
    /// The words of marks that a block of this size needs.
    pub const fn words(block_size: usize) -> usize {
        2 * block_size.div_ceil(128)
    }

    /// Takes up where the last view of `block` and `marks` left off. When both are zero the heap is empty.
    pub fn open(block: &'a [Cell<u8>], marks: &'a mut [u64]) -> Self {
        debug_assert!(block.len().is_multiple_of(2) && (SMALLEST_CHUNK..=1 << 16).contains(&block.len()));
        debug_assert_eq!(marks.len(), Self::words(block.len()));
        let (starts, freed) = marks.split_at_mut(marks.len() / 2);
        let mut heap = Self { block, starts: Marks(starts), freed: Marks(freed) };
        if !heap.starts.has(0) {
            heap.write(Chunk { start: 0, end: block.len(), in_use: false });
        }
        heap
    }

    /// The offset of at least `size` bytes.
    pub fn allocate(&mut self, size: usize) -> Result<usize, Refusal> {
        if size == 0 || size > self.block.len() {
            return Err(Refusal::NoRoom);
        }
        let needed = HEADER + size.next_multiple_of(2);
        let mut chunk = self.read(0)?;
        while chunk.in_use || chunk.end - chunk.start < needed {
            chunk = self.right_of(chunk)?.ok_or(Refusal::NoRoom)?;
        }
        let split = chunk.start + needed;
        if chunk.end - split >= SMALLEST_CHUNK {
            self.write(Chunk { start: split, ..chunk });
            chunk.end = split;
        }
        self.write(Chunk { in_use: true, ..chunk });
        (chunk.start..chunk.end).step_by(2).for_each(|offset| self.freed.set(offset, false));
        Ok(chunk.start + HEADER)
    }

    /// Zeroes the data at `offset` and merges its chunk with both neighbours.
    pub fn free(&mut self, offset: usize) -> Result<(), Refusal> {
        if !offset.is_multiple_of(2) || !(HEADER..self.block.len()).contains(&offset) {
            return Err(Refusal::NotAChunk);
        }
        let start = offset - HEADER;
        if self.freed.has(start) {
            return Err(Refusal::AlreadyFree);
        }
        let chunk = self.starts.has(start).then(|| self.read(start)).transpose()?;
        let chunk = chunk.filter(|chunk| chunk.in_use).ok_or(Refusal::NotAChunk)?;
        let left = self.starts.before(start).map(|start| self.read(start)).transpose()?;
        let right = self.right_of(chunk)?;

        let mut merged = Chunk { in_use: false, ..chunk };
        self.block[offset..chunk.end].iter().for_each(|byte| byte.set(0));
        self.freed.set(start, true);
        if let Some(left) = left.filter(|left| !left.in_use) {
            self.erase(chunk);
            merged.start = left.start;
        }
        if let Some(right) = right.filter(|right| !right.in_use) {
            self.erase(right);
            merged.end = right.end;
        }
        self.write(merged);
        Ok(())
    }

    fn right_of(&self, chunk: Chunk) -> Result<Option<Chunk>, Refusal> {
        (chunk.end < self.block.len()).then(|| self.read(chunk.end)).transpose()
    }

    fn read(&self, start: usize) -> Result<Chunk, Refusal> {
        let header = usize::from(u16::from_le_bytes([self.block[start].get(), self.block[start + 1].get()]));
        let end = start + HEADER + (header & !1);
        if end != self.starts.after(start).unwrap_or(self.block.len()) {
            return Err(Refusal::Damaged(start));
        }
        Ok(Chunk { start, end, in_use: header & 1 == 1 })
    }

    fn write(&mut self, chunk: Chunk) {
        self.set_header(chunk.start, (chunk.end - chunk.start - HEADER) as u16 | u16::from(chunk.in_use));
        self.starts.set(chunk.start, true);
    }

    fn erase(&mut self, chunk: Chunk) {
        self.set_header(chunk.start, 0);
        self.starts.set(chunk.start, false);
    }

    fn set_header(&self, start: usize, header: u16) {
        self.block[start..].iter().zip(header.to_le_bytes()).for_each(|(cell, byte)| cell.set(byte));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: usize = 1000;

    fn with_heap(test: impl FnOnce(FirstFit, &[Cell<u8>])) {
        let block = vec![Cell::new(0); SIZE];
        test(FirstFit::open(&block, &mut [0; FirstFit::words(SIZE)]), &block);
    }

    /// The model knows only the live chunks, as (start, end) in order. The gaps between them are free.
    fn first_gap(live: &[(usize, usize)], size: usize) -> Option<(usize, usize)> {
        let needed = HEADER + size + size % 2;
        let starts = [0].into_iter().chain(live.iter().map(|chunk| chunk.1));
        let ends = live.iter().map(|chunk| chunk.0).chain([SIZE]);
        let (start, end) = starts.zip(ends).find(|(start, end)| end - start >= needed)?;
        Some((start, if end - start - needed >= 4 { start + needed } else { end }))
    }

    #[test]
    fn placement_matches_a_list_of_gaps_and_fresh_data_is_zero() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut live = Vec::new();
            with_heap(|mut heap, block| {
                for _ in 0..3000 {
                    if random.bool() {
                        let size = random.usize(1..4 << (seed % 8));
                        let expected = first_gap(&live, size);
                        assert_eq!(heap.allocate(size).ok(), expected.map(|chunk| chunk.0 + HEADER));
                        if let Some((start, end)) = expected {
                            assert!(block[start + HEADER..end].iter().all(|byte| byte.replace(0xff) == 0));
                            live.push((start, end));
                            live.sort();
                        }
                    } else if !live.is_empty() {
                        let offset = live.remove(random.usize(..live.len())).0 + HEADER;
                        assert_eq!(heap.free(offset), Ok(()));
                        assert_eq!(heap.free(offset), Err(Refusal::AlreadyFree));
                    }
                    let stray = random.usize(..SIZE + 10);
                    assert!(live.iter().any(|chunk| chunk.0 + HEADER == stray) || heap.free(stray).is_err());
                }
                live.iter().for_each(|chunk| heap.free(chunk.0 + HEADER).unwrap());
                assert_eq!(heap.allocate(SIZE - HEADER), Ok(HEADER));
            });
        }
    }

    #[test]
    fn data_that_looks_like_a_header_is_not_a_chunk() {
        with_heap(|mut heap, block| {
            let offset = heap.allocate(10).unwrap();
            block[offset].set(8 | 1);
            assert_eq!(heap.free(offset + HEADER), Err(Refusal::NotAChunk));
        });
    }

    #[test]
    fn an_overwritten_header_is_reported_and_not_followed() {
        with_heap(|mut heap, block| {
            let (first, second) = (heap.allocate(4).unwrap(), heap.allocate(4).unwrap());
            let header = block[first + 4].replace(0xf0);
            assert_eq!(heap.allocate(4), Err(Refusal::Damaged(first + 4)));
            assert_eq!(heap.free(first), Err(Refusal::Damaged(first + 4)));
            block[first + 4].set(header);
            assert_eq!((heap.free(first), heap.free(second)), (Ok(()), Ok(())));
        });
    }
}
