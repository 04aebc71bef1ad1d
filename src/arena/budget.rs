//! How much idle memory to keep. The arena has a budget, and so has each shard. All amounts are bytes.
//!
//! Giving memory back costs little, but faulting it in again costs a great deal. So the allowance is small,
//! and rises only for a program that *cycles*: one that wants memory again just after it went back.

use crate::tuning::MOST_EARNED;

pub struct Budget {
    earned: usize,
    /// What went back in this period and has not been wanted since, and the same for the period before.
    given_back: [usize; 2],
    /// What has been freed with hardly anything taken in between.
    streak: usize,
    /// What the kernel would not take back in this period.
    refused: usize,
}

impl Budget {
    pub const NEW: Self = Self { earned: 0, given_back: [0; 2], streak: 0, refused: 0 };

    #[inline]
    pub fn earned(&self) -> usize {
        self.earned
    }

    #[inline]
    pub fn streak(&self) -> usize {
        self.streak
    }

    /// The floor rises through a long run of frees, so that memory goes back in few, large pieces.
    #[inline]
    pub fn allowance(&self, floor: usize) -> usize {
        floor.max(self.streak / 64) + self.earned + self.refused
    }

    /// Notes that `len` bytes were put in use.
    #[inline]
    pub fn taken(&mut self, len: usize) {
        self.streak = self.streak.saturating_sub(8 * len);
    }

    /// Notes that `len` bytes were wanted and were not at hand.
    #[inline]
    pub fn missed(&mut self, mut len: usize, in_use: usize) {
        for given_back in &mut self.given_back {
            let regretted = len.min(*given_back);
            (len, *given_back) = (len - regretted, *given_back - regretted);
            self.earned = (self.earned + 2 * regretted).min(self.earned.max(MOST_EARNED + in_use));
        }
    }

    /// A run of frees that is longer than could be earned is the end of a burst, and forfeits it all.
    #[inline]
    pub fn freed(&mut self, len: usize, in_use: usize) {
        self.streak += len;
        if self.streak > MOST_EARNED + in_use {
            self.earned = 0;
        }
    }

    /// Notes that `len` bytes went back, and that the kernel refused to take `refused` more.
    pub fn gave_back(&mut self, len: usize, refused: usize) {
        self.given_back[0] += len;
        self.refused += refused;
    }

    /// Notes that `len` bytes went back because nobody needed them.
    pub fn outlived(&mut self, len: usize) {
        self.earned = self.earned.saturating_sub(len);
    }

    pub fn end_period(&mut self) {
        (self.given_back, self.refused) = ([0, self.given_back[0]], 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A budget that gave back 100 MiB, and was asked for them again some periods later.
    fn asked_again_after(periods: usize) -> Budget {
        let mut budget = Budget::NEW;
        budget.gave_back(100 * MIB, 0);
        (0..periods).for_each(|_| budget.end_period());
        budget.missed(100 * MIB, 0);
        budget
    }

    #[test]
    fn only_memory_wanted_again_soon_raises_the_allowance() {
        assert_eq!([0, 1, 2].map(|periods| asked_again_after(periods).allowance(MIB) / MIB), [201, 201, 1]);
    }

    #[test]
    fn a_long_run_of_frees_forfeits_what_was_earned() {
        let mut budget = asked_again_after(0);
        budget.freed(MOST_EARNED + 1, 0);
        assert!(budget.allowance(MIB) < 10 * MIB);
    }
}
