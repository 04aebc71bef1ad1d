//! Arithmetic that the strategies share: scales of sizes, and spans that waste little.

use crate::arena::{Bin, Class, PAGE};

/// Every bin's number is below this.
pub const BINS: usize = 321;
/// No strategy has a bin for a request of more than this.
pub const MAX_SMALL: usize = 64 << 10;
/// No span is longer than this.
pub const MAX_SPAN: usize = 256 << 10;
/// Most are no longer than this.
pub const SHORT_SPAN: usize = MAX_SPAN / 2;

/// Sizes in steps of 16 bytes, and then in `1 << steps_log` equal steps for each doubling.
#[derive(Clone, Copy)]
pub struct Scale {
    pub steps_log: u32,
}

impl Scale {
    /// The number, from 1, of the first step that holds `size` bytes. `size` is above zero.
    #[inline]
    pub const fn step_for(self, size: usize) -> usize {
        let doublings = ((size - 1) | 16 << self.steps_log).ilog2() - 4 - self.steps_log;
        ((doublings as usize) << self.steps_log) + ((size - 1) >> (4 + doublings)) + 1
    }

    #[inline]
    pub const fn size_of(self, step: usize) -> usize {
        let doublings = ((step - 1) >> self.steps_log).saturating_sub(1);
        (step - (doublings << self.steps_log)) << (4 + doublings)
    }
}

/// The shortest span for blocks of `size` that holds eight and wastes under a 32nd, or else the one
/// that wastes least. Short spans matter: one block that stays in use keeps its whole span resident.
pub fn span_of_pages(bin: Bin, size: usize, longest: usize) -> Class {
    let mut best = (usize::MAX, size.next_multiple_of(PAGE));
    for len in (size.div_ceil(PAGE)..=longest / PAGE).map(|pages| pages * PAGE) {
        let (capacity, waste) = (len / size, (len % size) * 1024 / len);
        if !Class::new(bin, size, capacity, len).is_exact() {
            break;
        }
        if capacity >= 8 && waste < 32 {
            return Class::new(bin, size, capacity, len);
        }
        best = best.min((waste, len));
    }
    Class::new(bin, size, best.1 / size, best.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_gets_the_first_step_that_holds_it() {
        let scale = Scale { steps_log: 3 };
        assert_eq!([1, 16, 17, 24, 25].map(|step| scale.size_of(step)), [16, 256, 288, 512, 576]);
        for scale in [scale, Scale { steps_log: 5 }] {
            for size in 1..=64 << 10 {
                let step = scale.step_for(size);
                assert!(size <= scale.size_of(step) && (step == 1 || scale.size_of(step - 1) < size));
            }
        }
    }
}
