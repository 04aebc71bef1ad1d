//! Keeping the small blocks of different threads off each other's cache lines.
//!
//! Each thread has a *home*, and so has each span of a size whose blocks share lines. Such a size has a
//! bin for each home. `malloc` pops only from the bins of the thread's own home, and `free` pushes to the
//! bin that the page map names. So another home's block goes back to its span, at no cost to either path.

use crate::arena::Bin;

pub const HOMES: usize = 8;

/// How a strategy numbers its bins. Those of home 0 come first, and stand for their sizes.
#[derive(Clone, Copy)]
pub struct Homes {
    /// The last bin of home 0.
    pub last: usize,
    /// Bins from 1 to this have a twin in each other home.
    pub twinned: usize,
}

impl Homes {
    /// All threads share every span.
    pub const NONE: Self = Self { last: Bin::MAX as usize, twinned: 0 };

    /// One more than the highest bin.
    pub const fn bins(self) -> usize {
        self.last + (HOMES - 1) * self.twinned + 1
    }

    /// The bin that serves `home` with blocks of the same size as `bin`.
    #[inline]
    pub fn twin(self, bin: Bin, home: usize) -> Bin {
        let (first, _) = self.place(bin);
        (if home == 0 || first > self.twinned {
            first
        } else {
            self.last + (home - 1) * self.twinned + first
        }) as Bin
    }

    /// A bin's twin in home 0, and its own home.
    #[inline]
    pub fn place(self, bin: Bin) -> (usize, usize) {
        match (usize::from(bin).checked_sub(self.last + 1), self.twinned) {
            (Some(extra), twinned @ 1..) => (extra % twinned + 1, extra / twinned + 1),
            _ => (bin.into(), 0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn every_twin_has_a_number_of_its_own_that_leads_back_to_it() {
        let (homes, mut seen) = (Homes { last: 10, twinned: 3 }, BTreeSet::new());
        for (first, home) in (1..=10).flat_map(|first| (0..HOMES).map(move |home| (first, home))) {
            let bin = homes.twin(first as Bin, home);
            assert_eq!(homes.place(bin), (first, if first <= 3 { home } else { 0 }));
            assert_eq!(homes.twin(bin, 0), first as Bin);
            assert_eq!(Homes::NONE.twin(first as Bin, home), first as Bin);
            seen.insert(usize::from(bin));
        }
        assert!(seen.into_iter().eq(1..homes.bins()));
    }
}
