//! Which chunks the arena has in stock. Nothing here calls the kernel.
//!
//! The lowest chunks are lent first, which keeps the heap compact.

use super::addresses::WINDOW;
use super::units::CHUNK;
use crate::structures::bitset::words_of;
use crate::structures::runs::first_fit_in;
use std::ops::Range;

/// A bit for each chunk that is taken, so all zero is a full stock. Each bit is true by itself, even in a child of
/// `fork`.
pub struct Stock([u64; WINDOW / CHUNK / 64]);

impl Stock {
    pub const fn new() -> Self {
        Self([0; _])
    }

    pub fn has(&self, chunk: usize) -> bool {
        self.0.get(chunk / 64).is_some_and(|taken| taken >> (chunk % 64) & 1 == 0)
    }

    /// The lowest `count` chunks in a row that are in stock.
    pub fn find(&self, count: usize) -> Option<Range<usize>> {
        first_fit_in(self.0.iter().map(|taken| !taken), count).map(|first| first..first + count)
    }

    pub fn take(&mut self, chunks: Range<usize>) {
        words_of(chunks).for_each(|(index, bits)| self.0[index] |= bits);
    }

    pub fn put(&mut self, chunks: Range<usize>) {
        words_of(chunks).for_each(|(index, bits)| self.0[index] &= !bits);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_flag_for_each_chunk() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut stock, mut model) = (Box::new(Stock::new()), vec![true; 2000]);
        let mut lent: Vec<Range<usize>> = Vec::new();
        for _ in 0..3000 {
            if lent.len() < 20 || rng.bool() && lent.len() < 60 {
                let count = rng.usize(1..20);
                let first = model.windows(count).position(|run| !run.contains(&false)).unwrap();
                assert_eq!(stock.find(count), Some(first..first + count));
                stock.take(first..first + count);
                model[first..first + count].fill(false);
                lent.push(first..first + count);
            } else {
                let chunks = lent.swap_remove(rng.usize(..lent.len()));
                stock.put(chunks.clone());
                model[chunks].fill(true);
            }
        }
        assert!((0..model.len()).all(|chunk| stock.has(chunk) == model[chunk]));
    }
}
