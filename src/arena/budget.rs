//! How much idle memory the process may keep. There is one budget for all its shards. All amounts are bytes.
//!
//! Giving memory back costs little, but faulting it in again costs a great deal. So the allowance is small,
//! and rises only for a program that *cycles*: one that wants memory again just after it went back.
//!
//! Threads race here. The worst that comes of it is a wrong allowance for a period.

use super::units::CHUNK;
use crate::tuning::{END_OF_BURST, IDLE_FLOOR, LARGEST_CYCLE, WORTHWHILE};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The pages of all shards.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub in_use: usize,
    pub idle: usize,
    /// What has been freed in this period with hardly anything taken in between.
    pub streak: usize,
}

impl Usage {
    /// Whether a burst is over: far more has been freed than is left.
    pub fn is_burst_over(self) -> bool {
        self.streak > END_OF_BURST * self.in_use
    }
}

#[repr(C, align(64))]
pub struct Budget {
    earned: AtomicUsize,
    /// What went back early and has not been wanted since: in this period, and in the one before.
    given_back: [AtomicUsize; 2],
    /// The new memory that spans have filled since the last early sweep.
    pub grown: AtomicUsize,
    /// The purged spans that have emptied since the last sweep.
    pub abandoned: AtomicUsize,
    /// All the new memory since idle memory last made way for it.
    pub unpaid: AtomicUsize,
    /// The most that has been in use at those times.
    peak: AtomicUsize,
    pub longest_freed: AtomicUsize,
}

fn lower(count: &AtomicUsize, len: usize) -> usize {
    let before = count.load(Relaxed);
    if before > 0 {
        count.store(before.saturating_sub(len), Relaxed);
    }
    before.min(len)
}

impl Budget {
    pub(super) const fn new() -> Self {
        // SAFETY: integers.
        unsafe { std::mem::zeroed() }
    }

    #[inline]
    pub fn earned(&self) -> usize {
        self.earned.load(Relaxed)
    }

    /// What the program is known to cycle through, or may be about to.
    pub fn cycled(&self) -> usize {
        self.earned() + self.given_back.iter().map(|len| len.load(Relaxed)).sum::<usize>()
    }

    /// What may stay idle. The end of a burst takes the floor away, and that of a very large one all that was earned.
    pub fn allowance(&self, usage: Usage) -> usize {
        if usage.is_burst_over() && usage.streak > LARGEST_CYCLE {
            lower(&self.earned, usize::MAX);
        }
        let has_floor = !usage.is_burst_over() || usage.streak <= END_OF_BURST * IDLE_FLOOR;
        usize::from(has_floor) * IDLE_FLOOR + usage.in_use / WORTHWHILE + self.earned()
    }

    /// What may stay idle while the heap grows for a run of `len` bytes, with this much `in_use`: what adds nothing to
    /// the peak. If such runs come and go, what is idle is seldom in one piece, so the heap needs some more.
    pub fn allowance_in_growth(&self, in_use: usize, len: usize) -> usize {
        let peak = self.peak.fetch_max(in_use, Relaxed).max(in_use);
        let is_usual = (1..=self.longest_freed.load(Relaxed) * 3 / 2).contains(&len);
        CHUNK + peak - in_use + if is_usual { (peak / WORTHWHILE).max(3 * len) } else { 0 }
    }

    /// Notes that `len` bytes were wanted and were not resident.
    #[inline]
    pub fn missed(&self, len: usize) {
        self.unpaid.fetch_add(len, Relaxed);
        let regretted = self.given_back.iter().fold(0, |sum, it| sum + lower(it, len - sum));
        if regretted > 0 {
            self.earned.fetch_add(2 * regretted, Relaxed);
        }
    }

    /// Notes that `len` bytes went back before a period had shown them to be unneeded.
    pub fn gave_back(&self, len: usize) {
        self.given_back[0].fetch_add(len, Relaxed);
    }

    /// Notes that `len` bytes went back because nobody needed them.
    pub fn outlived(&self, len: usize) {
        lower(&self.earned, 2 * len);
    }

    pub fn end_period(&self) {
        self.given_back[1].store(self.given_back[0].swap(0, Relaxed), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// A budget that gave back 100 MiB, and was asked for them again some periods later.
    fn asked_again_after(periods: usize) -> Budget {
        let budget = Budget::new();
        budget.gave_back(100 * MIB);
        (0..periods).for_each(|_| budget.end_period());
        budget.missed(100 * MIB);
        budget
    }

    #[test]
    fn only_memory_wanted_again_soon_raises_the_allowance() {
        let earned = |periods| asked_again_after(periods).allowance(Usage::default()) - IDLE_FLOOR;
        assert_eq!([0, 1, 2].map(earned), [200 * MIB, 200 * MIB, 0]);
    }

    #[test]
    fn only_the_end_of_a_larger_burst_forfeits_what_was_earned() {
        let allowance = |in_use, idle| asked_again_after(0).allowance(Usage { in_use, idle, streak: idle });
        assert!(allowance(0, LARGEST_CYCLE) >= 200 * MIB && allowance(100 * MIB, 500 * MIB) > 200 * MIB);
        assert_eq!(allowance(0, LARGEST_CYCLE + 1), 0);
    }
}
