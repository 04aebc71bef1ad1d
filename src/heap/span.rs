//! One span: which of its blocks are free, and which goes next.

use crate::arena::{Addresses, Block, Class, Listed, Marker, Record, Run, SpanId};
use crate::fault::{Call, Fault};
use crate::os::{loads, memory};
use crate::strategy::Reuse;
use crate::structures::pool::{Buffers, Links};
use crate::structures::slab::Slab;
use std::ops::Range;

/// Where a span's blocks lie.
#[derive(Clone, Copy)]
pub struct Blocks {
    pub start: usize,
    pub class: Class,
}

impl Blocks {
    #[inline]
    pub fn get(self, index: usize) -> Block {
        debug_assert!(index < self.class.capacity());
        // SAFETY: the span is cut into blocks of this size.
        unsafe { Block::at(self.start + index * self.class.size()) }
    }

    /// The index of the block in which `address` lies, if it is in the span.
    #[inline]
    fn index_of(self, address: usize) -> Option<usize> {
        let offset = address.wrapping_sub(self.start);
        (offset < self.class.capacity() * self.class.size()).then(|| self.class.index(offset))
    }
}

/// A free buffer holds its link in its first word, with a copy inverted so that a stray write shows.
impl Links for Blocks {
    #[inline]
    fn get(&self, buffer: u16) -> u16 {
        let block = Blocks::get(*self, buffer.into());
        // SAFETY: the stack names only free buffers of its span.
        let [link, inverted] = unsafe { *block.as_ptr().cast::<[u32; 2]>() };
        if link != !inverted || link as usize >= self.class.capacity() {
            Fault::WriteAfterFree.stop(Call::Malloc, block.address(), Some(self.class.size()));
        }
        link as u16
    }

    #[inline]
    fn set(&mut self, buffer: u16, link: u16) {
        // SAFETY: the buffer is free.
        unsafe { *Blocks::get(*self, buffer.into()).as_ptr().cast() = [u32::from(link), !u32::from(link)] };
    }
}

pub struct Span<'a> {
    pub run: Run,
    pub blocks: Blocks,
    pub record: &'a mut Record,
    /// The blocks that were lent and have come back.
    returned: &'a mut [Slab],
}

impl Span<'_> {
    /// # Safety
    /// A span of this class starts at `offset`, or is being made there. The caller holds the lock of its shard,
    /// and has no other view of it.
    #[inline]
    pub unsafe fn at(addresses: &Addresses, offset: usize, class: Class) -> Self {
        let run = Run { start: offset, len: class.span_len() };
        let record = addresses.record(run) as *mut Record;
        // SAFETY: the table has room for the record and its bitmap, and the caller has them to itself.
        let (record, returned) = unsafe {
            (
                &mut *record,
                std::slice::from_raw_parts_mut(record.add(1).cast(), class.capacity().div_ceil(64)),
            )
        };
        Self { run, blocks: Blocks { start: addresses.address(offset), class }, record, returned }
    }

    #[inline]
    pub fn begin(&mut self, is_clean: bool, is_huge: bool) {
        let (previous, next) = (SpanId::NONE, SpanId::NONE);
        *self.record = Record {
            previous,
            next,
            holes: 0,
            lent: 0,
            touched: 0,
            top: 0,
            listed: Listed::Full,
            is_clean,
            is_sparse: is_clean && !is_huge,
        };
        self.returned.fill(Slab::new(0));
    }

    #[inline]
    pub fn lent(&self) -> usize {
        self.record.lent.into()
    }

    #[inline]
    pub fn touched(&self) -> usize {
        self.record.touched.into()
    }

    pub fn is_free(&self, index: usize) -> bool {
        index >= self.touched() || self.returned[index / 64].is_free(index % 64)
    }

    /// Takes `out.len()` blocks that were lent before, which it has, and fills `out` from its end.
    #[inline]
    pub fn take_returned(&mut self, reuse: Reuse, out: &mut [Block]) {
        let (blocks, count, mut slots) = (self.blocks, out.len() as u16, out.iter_mut().rev());
        if reuse == Reuse::Lowest {
            for (word, slab) in self.returned.iter_mut().enumerate() {
                slab.take_into(&mut slots, |bit| blocks.get(word * 64 + bit));
                if slots.len() == 0 {
                    break;
                }
            }
        } else {
            let mut stack = Buffers::resume(self.record.top, self.record.touched, self.record.lent);
            for (slot, index) in slots.zip(std::iter::from_fn(|| stack.take(&blocks).map(usize::from))) {
                *slot = blocks.get(index);
                if !self.returned[index / 64].take_object(index % 64) {
                    Fault::WriteAfterFree.stop(Call::Malloc, slot.address(), Some(blocks.class.size()));
                }
            }
            self.record.top = stack.top();
        }
        self.record.lent += count;
    }

    /// Takes the next `count` blocks that were never lent, when it has no others, and returns their indices.
    #[inline]
    pub fn take_new(&mut self, count: usize) -> Range<usize> {
        let indices = self.touched()..self.touched() + count;
        (self.record.touched, self.record.lent) = (indices.end as u16, indices.end as u16);
        indices
    }

    /// Takes back the first of `freed`, which is its own, and all that follow for as long as they are too.
    /// Returns how many, or the one that was free already.
    #[inline]
    pub fn put(&mut self, reuse: Reuse, freed: &[Block]) -> Result<usize, Block> {
        let (mut blocks, mut count) = (self.blocks, 0);
        // Neighbours often come back together, so this gathers the bits of one word in a register.
        while let Some(index) = freed.get(count).and_then(|block| blocks.index_of(block.address())) {
            let (word, from, mut bits) = (index / 64, count, 0u64);
            let start = blocks.get(word * 64).address();
            let len = (blocks.class.capacity() - word * 64).min(64) * blocks.class.size();
            while let Some(offset) = freed
                .get(count)
                .map(|block| block.address().wrapping_sub(start))
                .filter(|&offset| offset < len)
            {
                bits |= 1 << (blocks.class.index(offset) % 64);
                count += 1;
            }
            if count - from > 1 && bits.count_ones() as usize != count - from
                || !self.returned[word].put_word(0, bits)
            {
                return Err(freed[from]);
            }
        }
        if reuse == Reuse::LastFreed && count < self.lent() {
            let mut stack = Buffers::resume(self.record.top, self.record.touched, self.record.lent);
            freed[..count].iter().for_each(|block| {
                stack.put(blocks.class.index(block.address() - blocks.start) as u16, &mut blocks)
            });
            self.record.top = stack.top();
        }
        self.record.lent =
            self.record.lent.checked_sub(count as u16).filter(|_| count > 0).ok_or(freed[0])?;
        Ok(count)
    }

    /// The kernel pages that may be resident though no block in them is lent: bit `i` for the `i`th of [`Self::kernel_pages`].
    pub fn free_pages(&self) -> u64 {
        let (Blocks { start, class }, page) = (self.blocks, memory::page_size());
        let is_free = |at: usize| {
            ((at - start) / class.size()..=(at + page - 1 - start) / class.size())
                .all(|index| self.is_free(index))
        };
        let resident = if self.record.is_sparse { self.touched() * class.size() } else { self.run.len };
        self.kernel_pages()
            .step_by(page)
            .take_while(|&at| at < start + resident)
            .enumerate()
            .fold(0, |pages, (bit, at)| pages | u64::from(is_free(at)) << bit)
    }

    pub fn kernel_pages(&self) -> Range<usize> {
        memory::whole_pages(self.blocks.start..self.blocks.start + self.run.len)
    }

    /// Writes again what the free blocks lost when their pages went back: their marks and their links.
    pub fn restore(&mut self, reuse: Reuse, marker: Marker) {
        let (mut stack, mut blocks) =
            (Buffers::resume(0, self.record.touched, self.record.touched), self.blocks);
        for index in (0..self.touched()).rev().filter(|&index| self.is_free(index)) {
            // SAFETY: the block is free.
            unsafe { marker.put_on(blocks.get(index)) };
            if reuse == Reuse::LastFreed {
                stack.put(index as u16, &mut blocks);
            }
        }
        (self.record.top, self.record.holes) = (stack.top(), 0);
    }
}

/// Marks blocks that lie side by side from index `first`, and fills `out` with them from its end.
///
/// # Safety
/// The blocks are nobody's.
#[inline]
pub unsafe fn mark_new(blocks: Blocks, first: usize, marker: Marker, out: &mut [Block]) {
    let (size, count) = (blocks.class.size(), out.len());
    let mut address = blocks.start + (first + count) * size;
    // SAFETY: the caller says so.
    unsafe {
        for slot in out.iter_mut() {
            address -= size;
            *slot = Block::at(address);
        }
        // In a loop of their own, the stores that miss the CPU's cache can all be under way at once.
        for _ in 0..count {
            marker.put_on(Block::at(address));
            // A growing heap takes the next page next, and the CPU does not fetch across pages by itself.
            loads::prefetch_for_later(address + crate::arena::PAGE);
            address += size;
        }
    }
}
