//! Which owners no thread holds. Whoever takes one sees all that its last holder did.

use crate::tuning::MOST_OWNERS;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// Owners are counted from zero here. All zero is none.
#[repr(C)]
pub struct Vacancies {
    /// How many there are, and how many of those are held.
    pub made: AtomicUsize,
    held: AtomicUsize,
    vacant: [AtomicU64; MOST_OWNERS / 64],
}

impl Vacancies {
    #[inline]
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// Has the caller hold the lowest that is vacant, or else a new one while there are fewer than `most`. Always
    /// taking the lowest keeps the blocks that outlive brief threads in few spans.
    pub fn hold_any(&self, most: usize) -> Option<usize> {
        let mut words = self.vacant.iter().take(self.made.load(Relaxed).div_ceil(64)).enumerate();
        let lowest = words.find_map(|(word, vacant)| {
            let bits =
                vacant.fetch_update(Acquire, Relaxed, |bits| (bits != 0).then(|| bits & (bits - 1))).ok()?;
            Some(64 * word + bits.trailing_zeros() as usize)
        });
        let one_more = |made| (made < most.min(MOST_OWNERS)).then_some(made + 1);
        let taken = lowest.or_else(|| self.made.fetch_update(Relaxed, Relaxed, one_more).ok());
        taken.inspect(|_| _ = self.held.fetch_add(1, Relaxed))
    }

    pub fn is_vacant(&self, index: usize) -> bool {
        self.vacant[index / 64].load(Relaxed) >> (index % 64) & 1 == 1
    }

    /// Has the caller hold this one, if it is vacant.
    pub fn hold(&self, index: usize) -> bool {
        let (word, bit) = (&self.vacant[index / 64], 1 << (index % 64));
        let is_ours = self.is_vacant(index) && word.fetch_and(!bit, Acquire) & bit != 0;
        if is_ours {
            self.held.fetch_add(1, Relaxed);
        }
        is_ours
    }

    /// For the holder, which does not use the owner again.
    pub fn vacate(&self, index: usize) {
        self.held.fetch_sub(1, Relaxed);
        self.vacant[index / 64].fetch_or(1 << (index % 64), Release);
    }

    /// For a new child of `fork`, whose other threads are gone.
    pub fn vacate_all(&self) {
        self.held.store(self.made.load(Relaxed), Relaxed);
        (0..self.made.load(Relaxed)).for_each(|index| self.vacate(index));
    }
}
