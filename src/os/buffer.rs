//! A growing array for the heap's own tables, which cannot come from the heap.

use super::Mapping;
use super::memory::PAGE;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

/// A type for which all zero bytes are a valid value.
///
/// # Safety
/// That must be so.
pub unsafe trait Zeroable: Copy {}

// SAFETY: zero is an integer.
unsafe impl Zeroable for u32 {}
// SAFETY: zero is an integer.
unsafe impl Zeroable for u64 {}

/// An array that grows by zeroed elements. The first `INLINE` need no system call; beyond that it is a
/// mapping of its own, which may move when it grows.
pub struct Buffer<T: Zeroable, const INLINE: usize> {
    len: usize,
    /// Empty while the elements are inline.
    mapping: Mapping,
    inline: MaybeUninit<[T; INLINE]>,
}

impl<T: Zeroable, const INLINE: usize> Buffer<T, INLINE> {
    pub const EMPTY: Self = Self { len: 0, mapping: Mapping::EMPTY, inline: MaybeUninit::zeroed() };

    /// Lengthens the array to at least `len`. On failure it is as it was.
    #[must_use]
    pub fn grow_to(&mut self, len: usize) -> Option<()> {
        let (bytes, mapped) = (len * size_of::<T>(), self.mapping.bytes());
        if len > INLINE && bytes > mapped {
            self.mapping.grow_to(bytes.max(mapped + mapped / 2).next_multiple_of(PAGE))?;
            if mapped == 0 {
                // SAFETY: the new mapping is larger than the inline elements.
                unsafe {
                    self.mapping
                        .start()
                        .cast::<T>()
                        .copy_from_nonoverlapping(self.inline.as_ptr().cast(), self.len)
                };
            }
        }
        self.len = self.len.max(len);
        Some(())
    }
}

impl<T: Zeroable, const INLINE: usize> Deref for Buffer<T, INLINE> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        let start = if self.mapping.bytes() == 0 {
            self.inline.as_ptr().cast()
        } else {
            self.mapping.start() as *const T
        };
        // SAFETY: `len` elements lie there, each zeroed or written since.
        unsafe { std::slice::from_raw_parts(start, self.len) }
    }
}

impl<T: Zeroable, const INLINE: usize> DerefMut for Buffer<T, INLINE> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let start = if self.mapping.bytes() == 0 {
            self.inline.as_mut_ptr().cast()
        } else {
            self.mapping.start() as *mut T
        };
        // SAFETY: as in `deref`, and we are borrowed mutably.
        unsafe { std::slice::from_raw_parts_mut(start, self.len) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growing_keeps_the_elements_and_adds_zeros() {
        let mut buffer = Buffer::<u64, 4>::EMPTY;
        for len in [3, 4, 5, 600, 100_000] {
            let old = buffer.len();
            buffer.grow_to(len).unwrap();
            assert!(
                buffer.iter().enumerate().all(|(i, &value)| value == if i < old { i as u64 + 1 } else { 0 })
            );
            buffer.iter_mut().zip(1..).for_each(|(element, value)| *element = value);
        }
        assert_eq!(buffer.grow_to(1 << 56), None);
        assert_eq!(buffer.len(), 100_000);
    }
}
