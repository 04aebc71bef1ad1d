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
        let (index, word) = self.free.iter_mut().enumerate().find(|(_, word)| **word != 0)?;
        let object = 64 * index + word.trailing_zeros() as usize;
        *word &= *word - 1;
        Some(object)
    }

    /// Frees an object. Returns false, and changes nothing, if it was free already.
    pub fn put(&mut self, object: usize) -> bool {
        let was_in_use = !self.is_free(object);
        self.free[object / 64] |= 1 << (object % 64);
        was_in_use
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
                    ..8 => assert_eq!(slab.take(), free.pop_first()),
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
