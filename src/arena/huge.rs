//! Where the arena has transparent huge pages.
//!
//! They are asked for only while the heap is growing, and only where it grows. Anywhere else the kernel
//! would slowly fill in again what we have given back.

use crate::os::buffer::{Buffer, Zeroable};
use crate::os::memory::{self, HUGE_PAGE};
use std::ops::Range;

/// The heap stops asking once it has shrunk by this much.
const SHRUNK: isize = 8 << 20;
/// Each separate stretch with huge pages is a mapping to the kernel. Past this many, all the arena is one.
const MOST_STRETCHES: usize = 512;

/// The state of one huge page's worth of the arena.
#[derive(Clone, Copy)]
struct Region {
    advised: bool,
    /// Part of it was given back, which broke it into small pages.
    holed: bool,
}

// SAFETY: two flags.
unsafe impl Zeroable for Region {}

/// Ranges here are offsets from `base`, where the arena starts.
pub struct HugePages {
    regions: Buffer<Region, 64>,
    /// How much the heap must grow first; zero for never.
    threshold: usize,
    wanted: bool,
    /// Bytes faulted in less bytes given back, since `wanted` last changed.
    trend: isize,
    stretches: usize,
    start_is_huge: bool,
}

fn regions_of(offsets: &Range<usize>) -> Range<usize> {
    offsets.start / HUGE_PAGE..offsets.end.div_ceil(HUGE_PAGE)
}

impl HugePages {
    pub const NEVER: Self = Self {
        regions: Buffer::EMPTY,
        threshold: 0,
        wanted: false,
        trend: 0,
        stretches: 0,
        start_is_huge: false,
    };

    pub fn allow_after(&mut self, threshold: usize) {
        self.threshold = threshold;
    }

    /// Makes room for an arena of `len` bytes.
    pub fn reserve(&mut self, len: usize) -> Option<()> {
        self.regions.grow_to(len / HUGE_PAGE)
    }

    /// Gives newly mapped memory its advice.
    pub fn mapped(&mut self, base: usize, offsets: Range<usize>) {
        self.advise(base, regions_of(&offsets), self.wanted);
    }

    /// Prepares for the first touch of a claim, which counts as `growth` bytes.
    pub fn claimed(&mut self, base: usize, offsets: Range<usize>, growth: usize, in_use: usize) {
        self.trend =
            if self.wanted { (self.trend + growth as isize).min(0) } else { self.trend + growth as isize };
        if self.threshold != 0 && self.trend > self.threshold as isize {
            (self.wanted, self.trend) = (true, 0);
        }
        if !self.wanted {
            return;
        }
        let regions = regions_of(&offsets);
        self.allow(base, regions.clone());
        // A broken huge page would return 4 KiB at a time, and stay in pieces.
        for index in [regions.start, regions.end - 1] {
            if std::mem::take(&mut self.regions[index].holed) {
                memory::make_huge(base + index * HUGE_PAGE, HUGE_PAGE);
            }
        }
        // The start of the heap has small pages too, and often holds what a program uses most.
        if !self.start_is_huge && in_use > 4 * self.threshold {
            self.start_is_huge = true;
            self.allow(base, 0..self.threshold / HUGE_PAGE + 1);
            memory::make_huge(base, self.threshold + HUGE_PAGE);
        }
    }

    /// Notes that a range was given back, of which `resident` bytes had been in use.
    pub fn purged(&mut self, base: usize, offsets: Range<usize>, resident: usize) {
        for index in regions_of(&offsets) {
            self.regions[index].holed =
                offsets.start > index * HUGE_PAGE || offsets.end < (index + 1) * HUGE_PAGE;
        }
        self.trend = if self.wanted {
            self.trend - resident as isize
        } else {
            (self.trend - resident as isize).max(0)
        };
        if self.trend < -SHRUNK {
            (self.wanted, self.trend, self.stretches) = (false, 0, 0);
            self.advise(base, 0..self.regions.len(), false);
        }
    }

    fn allow(&mut self, base: usize, regions: Range<usize>) {
        if self.regions[regions.clone()].iter().all(|region| region.advised) {
            return;
        }
        self.stretches += usize::from(!self.regions[regions.start.saturating_sub(1)].advised);
        self.advise(
            base,
            if self.stretches > MOST_STRETCHES { 0..self.regions.len() } else { regions },
            true,
        );
    }

    fn advise(&mut self, base: usize, regions: Range<usize>, huge: bool) {
        memory::advise_huge(base + regions.start * HUGE_PAGE, regions.len() * HUGE_PAGE, huge);
        self.regions[regions].iter_mut().for_each(|region| region.advised = huge);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_part_that_grows_back_gets_huge_pages_again() {
        const LEN: usize = 16 * HUGE_PAGE;
        let (base, mut huge) = (memory::map_aligned(LEN, HUGE_PAGE).unwrap(), HugePages::NEVER);
        let advised = |huge: &HugePages| Vec::from_iter((0..16).filter(|&index| huge.regions[index].advised));
        huge.allow_after(2 * HUGE_PAGE);
        huge.reserve(LEN).unwrap();
        huge.claimed(base, 0..2 * HUGE_PAGE, 2 * HUGE_PAGE, 0);
        assert_eq!(advised(&huge), []);
        huge.claimed(base, 2 * HUGE_PAGE..LEN, 14 * HUGE_PAGE, 0);
        assert_eq!(advised(&huge), Vec::from_iter(2..16));
        huge.purged(base, 4096..LEN, LEN - 4096);
        assert_eq!(advised(&huge), []);
        huge.claimed(base, 5 * HUGE_PAGE..8 * HUGE_PAGE, 3 * HUGE_PAGE, 0);
        assert_eq!(advised(&huge), [5, 6, 7]);
    }
}
