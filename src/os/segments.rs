//! An array for the heap's own records that grows with no lock, and whose elements never move.
//!
//! The first segment is inline, and each later one is a mapping four times as long as the one before.

use super::memory;
use std::mem::MaybeUninit;
use std::slice;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

/// A type for which all zero bytes are a valid value.
///
/// # Safety
/// That must be so.
pub unsafe trait Zeroable {}

// SAFETY: an integer.
unsafe impl Zeroable for u64 {}

pub const LEVELS: usize = 10;
const INLINE: usize = 8;

#[repr(C)]
pub struct Segments<T: Zeroable> {
    /// The addresses of the segments, or zero. The first is not used.
    pub(crate) mapped: [AtomicUsize; LEVELS],
    pub(crate) inline: [T; INLINE],
}

/// The number of elements in a segment.
pub const fn len_of(level: usize) -> usize {
    if level == 0 { INLINE } else { 16 << (2 * level) }
}

/// The segment of an element, and its index there.
pub fn place(mut index: usize) -> (usize, usize) {
    let mut level = 0;
    while index >= len_of(level) {
        index -= len_of(level);
        level += 1;
    }
    (level, index)
}

impl<T: Zeroable> Segments<T> {
    #[expect(clippy::new_without_default, reason = "segments are made in a static")]
    pub const fn new() -> Self {
        // SAFETY: zeros are valid addresses, and valid elements.
        unsafe { MaybeUninit::zeroed().assume_init() }
    }

    /// A segment, if it exists.
    #[inline]
    pub fn segment(&self, level: usize) -> Option<&[T]> {
        if level == 0 {
            return Some(&self.inline);
        }
        let address = self.mapped.get(level)?.load(Acquire);
        // SAFETY: `grow` mapped that many zeroed elements, and they stay for as long as we do.
        (address != 0).then(|| unsafe { slice::from_raw_parts(address as *const T, len_of(level)) })
    }

    /// A segment, which is mapped if need be. The one before it exists.
    pub fn grow(&self, level: usize) -> Option<&[T]> {
        self.segment(level).or_else(|| {
            let (slot, bytes) = (self.mapped.get(level)?, len_of(level) * size_of::<T>());
            let address = memory::map(bytes)?;
            if slot.compare_exchange(0, address, AcqRel, Acquire).is_err() {
                // SAFETY: another thread was first, so nothing points to ours.
                unsafe { memory::unmap(address, bytes) };
            }
            self.segment(level)
        })
    }

    pub fn segments(&self) -> impl Iterator<Item = &[T]> {
        (0..LEVELS).map_while(|level| self.segment(level))
    }

    /// The element at `index`, or the level of the first segment that is missing for it.
    pub fn get(&self, mut index: usize) -> Result<&T, usize> {
        let mut level = 0;
        loop {
            let segment = self.segment(level).ok_or(level)?;
            if let Some(element) = segment.get(index) {
                return Ok(element);
            }
            (index, level) = (index - segment.len(), level + 1);
        }
    }
}

impl<T: Zeroable> Drop for Segments<T> {
    fn drop(&mut self) {
        for segment in self.segments().skip(1) {
            // SAFETY: the segment is ours, and nothing borrows it.
            unsafe { memory::unmap(segment.as_ptr() as usize, size_of_val(segment)) };
        }
    }
}
