//! Reading a heap's records from any source of bytes. What is read may be anything, so no address is trusted.

use crate::os::segments::{self, LEVELS, Segments, Zeroable};
use crate::structures::runs::PageSet;
use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

/// The memory of the process that has the heap.
pub trait Memory {
    /// Copies the words at `address`, a multiple of 8. Returns false if they cannot be read.
    fn read(&self, address: usize, words: &mut [u64]) -> bool;
}

/// Far above any address that a process has.
pub const HIGHEST: usize = 1 << 57;

/// Some words of a record, by the offsets of its fields.
pub struct Copy<const WORDS: usize>(pub [u64; WORDS]);

impl<const WORDS: usize> Copy<WORDS> {
    pub fn of(memory: &impl Memory, address: usize) -> Option<Self> {
        let mut words = [0; WORDS];
        (address.is_multiple_of(8) && address < HIGHEST && memory.read(address, &mut words))
            .then_some(Self(words))
    }

    pub fn field(&self, offset: usize, bytes: usize) -> usize {
        (self.0[offset / 8] >> (offset % 8 * 8) & u64::MAX >> (64 - 8 * bytes)) as usize
    }

    pub fn pages(&self, offset: usize) -> PageSet {
        PageSet::from(self.0[offset / 8]) | PageSet::from(self.0[offset / 8 + 1]) << 64
    }
}

pub fn word(memory: &impl Memory, address: usize) -> Option<usize> {
    Copy::<1>::of(memory, address).map(|word| word.0[0] as usize)
}

/// The addresses of each segment of the [`Segments`] at `address`.
pub fn segments<T: Zeroable>(memory: &impl Memory, address: usize) -> impl Iterator<Item = Range<usize>> {
    (0..LEVELS).take_while(move |_| address < HIGHEST).map_while(move |level| {
        let start = match level {
            0 => address + offset_of!(Segments<T>, inline),
            _ => word(memory, address + offset_of!(Segments<T>, mapped) + 8 * level)
                .filter(|start| (1..HIGHEST).contains(start))?,
        };
        Some(start..start + segments::len_of(level) * size_of::<T>())
    })
}

/// The address of one of its elements.
pub fn element<T: Zeroable>(memory: &impl Memory, address: usize, index: usize) -> Option<usize> {
    let (level, index) = segments::place(index);
    Some(segments::<T>(memory, address).nth(level)?.start + index * size_of::<T>())
}

/// This process's own memory, for the addresses that a survey of a real heap asks for.
pub struct Own;

impl Memory for Own {
    #[inline]
    fn read(&self, address: usize, words: &mut [u64]) -> bool {
        let source = std::ptr::with_exposed_provenance::<AtomicU64>(address);
        for (index, word) in words.iter_mut().enumerate() {
            // SAFETY: a heap's tables stay mapped.
            *word = unsafe { &*source.add(index) }.load(SeqCst);
        }
        true
    }
}
