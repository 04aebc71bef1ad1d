//! A slab: equal objects side by side, with one bit each that says whether it is free.
//!
//! The slab knows objects by index. Where they lie, and how far apart, is the caller's geometry.

use super::bitset::words_of;

/// The bitmap of a slab of at most `64 * WORDS` objects. The classic slab has one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Slab<const WORDS: usize = 1> {
    free: [u64; WORDS],
}

impl<const WORDS: usize> Slab<WORDS> {
    /// A slab of `capacity` objects, all free.
    #[inline]
    pub fn new(capacity: usize) -> Self {
        let mut free = [0; WORDS];
        for (word, bits) in words_of(0..capacity) {
            free[word] = bits;
        }
        Self { free }
    }

    /// Allocates the lowest free object.
    pub fn take(&mut self) -> Option<usize> {
        let mut object = None;
        self.take_into(std::iter::once(&mut object), Some);
        object
    }

    /// Allocates the lowest free objects, one for each of `slots` while they last, and stores `name(index)`.
    #[inline]
    pub fn take_into<'a, T: 'a>(
        &mut self,
        mut slots: impl ExactSizeIterator<Item = &'a mut T>,
        name: impl Fn(usize) -> T,
    ) {
        for (index, word) in self.free.iter_mut().enumerate() {
            if slots.len() == 0 {
                break;
            }
            let mut free = *word;
            while free != 0
                && let Some(slot) = slots.next()
            {
                *slot = name(index * 64 + free.trailing_zeros() as usize);
                free &= free - 1;
            }
            *word = free;
        }
    }

    /// Allocates this very object. Returns false, and changes nothing, if it was not free.
    #[inline]
    pub fn take_object(&mut self, object: usize) -> bool {
        let was_free = self.is_free(object);
        self.free[object / 64] &= !(1 << (object % 64));
        was_free
    }

    /// Frees an object. Returns false, and changes nothing, if it was free already.
    pub fn put(&mut self, object: usize) -> bool {
        self.put_word(object / 64, 1 << (object % 64))
    }

    /// Frees the `objects` of one word at once. Returns false, and changes nothing, if any was free.
    #[inline]
    pub fn put_word(&mut self, word: usize, objects: u64) -> bool {
        let all_in_use = self.free[word] & objects == 0;
        if all_in_use {
            self.free[word] |= objects;
        }
        all_in_use
    }

    #[inline]
    pub fn is_free(&self, object: usize) -> bool {
        self.free[object / 64] >> (object % 64) & 1 == 1
    }

    pub fn free_count(&self) -> usize {
        self.free.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_full(&self) -> bool {
        self.free == [0; WORDS]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn hands_out_the_lowest_free_objects() {
        for capacity in [1, 64, 65, 200, 256] {
            let mut rng = fastrand::Rng::with_seed(capacity as u64);
            let mut slab = Slab::<4>::new(capacity);
            let mut free: BTreeSet<usize> = (0..capacity).collect();
            for _ in 0..20_000 {
                match rng.u8(..20) {
                    0 => {
                        let mut taken = vec![None; rng.usize(..80)];
                        slab.take_into(taken.iter_mut(), Some);
                        assert!(taken.into_iter().all(|object| object == free.pop_first()));
                    }
                    1 => assert_eq!(slab.take(), free.pop_first()),
                    _ => {
                        let object = rng.usize(..capacity);
                        assert_eq!(slab.is_free(object), free.contains(&object));
                        assert_eq!(slab.put(object), free.insert(object));
                    }
                }
                assert_eq!((slab.free_count(), slab.is_full()), (free.len(), free.is_empty()));
            }
        }
    }
}
