//! How much idle memory to keep. All amounts are bytes.
//!
//! Giving memory back costs little, but faulting it in again costs a great deal. So the arena keeps a
//! small allowance, and raises it only for a program that has shown that it cycles: one that wants
//! memory again within a second of its being given back.

const MIB: usize = 1 << 20;
/// What may always stay: enough to hold one whole huge page wherever it starts.
const FLOOR: usize = 3 * MIB;
/// The most that cycling can earn, unless a quarter of the memory in use is more. A longer run of frees
/// is taken for the end of a burst, and forfeits it all.
const MOST_EARNED: usize = 256 * MIB;
/// How soon "again" is, and how long idle memory may go unneeded.
const PERIOD_MS: u64 = 1000;

/// The clock is a system call, so it is read once for this much that is wanted again.
const BETWEEN_CLOCKS: usize = MIB / 4;

pub struct Budget {
    earned: usize,
    /// What was given back lately and has not been wanted since.
    given_back: usize,
    given_back_at: u64,
    /// What may still be wanted again before the clock is read.
    until_clock: usize,
    /// What has been freed with hardly any claims in between.
    streak: usize,
    /// What the kernel would not take back in this period.
    refused: usize,
    period_start: u64,
    peak_in_use: usize,
    /// The least that was idle in this period: nobody needed it.
    least_idle: usize,
}

impl Budget {
    pub const NEW: Self = Self {
        earned: 0,
        given_back: 0,
        given_back_at: 0,
        until_clock: 0,
        streak: 0,
        refused: 0,
        period_start: 0,
        peak_in_use: 0,
        least_idle: 0,
    };

    #[inline]
    pub fn allowance(&self) -> usize {
        FLOOR.max(self.peak_in_use / 24) + self.earned + self.refused
    }

    /// Whether time alone could lower the allowance.
    #[inline]
    pub fn can_decay(&self, idle: usize) -> bool {
        idle > FLOOR
    }

    /// Whether memory has gone back lately that has not been wanted since.
    #[inline]
    pub fn has_given_back(&self) -> bool {
        self.given_back > 0
    }

    /// Notes a claim of `len` bytes, of which `fresh` must be faulted in.
    #[inline]
    pub fn claimed(
        &mut self,
        len: usize,
        fresh: usize,
        in_use: usize,
        idle: usize,
        now: impl FnOnce() -> u64,
    ) {
        self.streak = self.streak.saturating_sub(8 * len);
        self.peak_in_use = self.peak_in_use.max(in_use);
        self.least_idle = self.least_idle.min(idle);
        if fresh > 0 && self.given_back > 0 {
            if fresh >= self.until_clock {
                self.look_at_clock(now());
                self.until_clock = BETWEEN_CLOCKS;
            } else {
                self.until_clock -= fresh;
            }
            let regretted = fresh.min(self.given_back);
            self.given_back -= regretted;
            self.earned = (self.earned + 2 * regretted).min(MOST_EARNED.max(in_use / 4));
        }
    }

    #[inline]
    pub fn released(&mut self, len: usize) {
        self.streak += len;
        if self.streak > MOST_EARNED {
            self.earned = 0;
        }
    }

    /// Notes that `len` bytes went back, and that the kernel refused to take `refused` more.
    pub fn purged(&mut self, len: usize, refused: usize, now: u64) {
        self.look_at_clock(now);
        (self.given_back, self.until_clock) = (self.given_back + len, 0);
        self.refused += refused;
    }

    /// Forgets what was given back, if a period has passed since the clock was last read.
    fn look_at_clock(&mut self, now: u64) {
        if now - std::mem::replace(&mut self.given_back_at, now) > PERIOD_MS {
            self.given_back = 0;
        }
    }

    /// Ends the period if it has lasted `period_ms`, and returns how much went unneeded throughout.
    pub fn close_period(&mut self, period_ms: Option<u64>, in_use: usize, idle: usize, now: u64) -> usize {
        if now - self.period_start < period_ms.unwrap_or(PERIOD_MS) {
            return 0;
        }
        let unneeded = self.least_idle.min(idle);
        self.earned = self.earned.saturating_sub(unneeded);
        (self.period_start, self.peak_in_use, self.least_idle) = (now, in_use, idle - unneeded);
        self.refused = 0;
        unneeded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A budget that gave back 100 MiB at time 5,000 and was asked for them again at `time`.
    fn asked_again_at(time: u64) -> Budget {
        let mut budget = Budget::NEW;
        budget.purged(100 * MIB, 0, 5000);
        budget.claimed(100 * MIB, 100 * MIB, 100 * MIB, 0, || time);
        budget
    }

    #[test]
    fn only_memory_wanted_again_soon_raises_the_allowance() {
        assert!(asked_again_at(5500).allowance() >= 100 * MIB);
        assert!(asked_again_at(6500).allowance() < 10 * MIB);
    }

    #[test]
    fn small_claims_read_the_clock_first_and_then_seldom() {
        let (mut budget, mut reads) = (Budget::NEW, vec![]);
        budget.purged(100 * MIB, 0, 5000);
        for claim in 0..40 {
            budget.claimed(MIB / 64, MIB / 64, 0, 0, || {
                reads.push(claim);
                5001
            });
        }
        assert_eq!(reads, [0, 16, 32]);
    }

    #[test]
    fn a_long_run_of_frees_forfeits_what_was_earned() {
        let mut budget = asked_again_at(5500);
        budget.released(MOST_EARNED + 1);
        assert!(budget.allowance() < 10 * MIB);
    }

    #[test]
    fn memory_that_lay_idle_for_a_whole_period_is_unneeded() {
        let mut budget = asked_again_at(5500);
        assert_eq!(budget.close_period(None, 0, 100 * MIB, 6000), 0);
        budget.claimed(30 * MIB, 0, 30 * MIB, 70 * MIB, || 6100);
        assert_eq!(budget.close_period(None, 0, 100 * MIB, 6900), 0);
        assert_eq!(budget.close_period(None, 0, 100 * MIB, 7000), 70 * MIB);
    }
}
