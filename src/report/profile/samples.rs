//! The sampled blocks that are live, and their sums by the stack that allocated them.

use super::sites::{Amount, Site, Sites};
use super::table::Table;
use crate::os::hash::mix;
use crate::os::syscall::Errno;

/// The words of stacks that may pile up before those that hold nothing are dropped.
const LEAST_CALLERS: usize = 16 << 10;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Sample {
    pub site: usize,
    round: u64,
    amount: Amount,
}

pub struct Samples {
    pub sites: Sites,
    /// From a stack's hash to its index in `sites`.
    by_stack: Table<usize>,
    /// By the complement of the address, which a search for leaks does not take for a pointer.
    pub by_address: Table<Sample>,
    /// The number of callers past which idle sites are next dropped. `None` keeps them for their totals.
    tidy_at: Option<usize>,
}

impl Samples {
    pub fn new(keeps_totals: bool) -> Self {
        let tidy_at = (!keeps_totals).then_some(LEAST_CALLERS);
        Self { sites: Sites::default(), by_stack: Table::new(), by_address: Table::new(), tidy_at }
    }

    pub fn live(&self) -> usize {
        self.by_address.len()
    }

    /// Records a block of `size` bytes that stands for `weight` bytes allocated by `stack`.
    pub fn allocated(
        &mut self,
        address: usize,
        size: usize,
        weight: usize,
        stack: &[usize],
        round: u64,
    ) -> Result<(), Errno> {
        self.freed(address);
        if self.tidy_at.is_some_and(|most| self.sites.callers.len() > most) {
            self.drop_idle_sites()?;
        }
        self.add(
            address,
            Amount { bytes: weight as u64, blocks: weight as f64 / size.max(1) as f64 },
            stack,
            round,
        )
    }

    /// Returns whether the block was sampled.
    pub fn freed(&mut self, address: usize) -> bool {
        let Some(sample) = self.by_address.remove(!address) else { return false };
        let site = &mut self.sites.list[sample.site];
        site.live = site.live.minus(sample.amount);
        if sample.round == site.round {
            site.recent = site.recent.minus(sample.amount);
        }
        true
    }

    fn add(&mut self, address: usize, amount: Amount, stack: &[usize], round: u64) -> Result<(), Errno> {
        let index = self.site_of(stack)?;
        self.by_address.insert(!address, Sample { site: index, round, amount })?;
        let site = &mut self.sites.list[index];
        (site.live, site.total) = (site.live.plus(amount), site.total.plus(amount));
        if round > site.round {
            (site.round, site.recent) = (round, amount);
        } else if round == site.round {
            site.recent = site.recent.plus(amount);
        }
        Ok(())
    }

    fn site_of(&mut self, stack: &[usize]) -> Result<usize, Errno> {
        // Odd, so never 0. Stacks with the same hash take the following keys.
        let mut key = stack.iter().fold(0, |hash: usize, &pc| mix(hash.rotate_left(23) ^ pc)) | 1;
        while let Some(index) = self.by_stack.get(key) {
            if self.sites.stack_of(&self.sites.list[index]) == stack {
                return Ok(index);
            }
            key = key.wrapping_add(2);
        }
        let index = self.sites.push(Site::default(), stack)?;
        self.by_stack.insert(key, index).map(|()| index)
    }

    /// An interpreter has a new stack for nearly every sample, and would otherwise grow for as long as it is watched.
    #[cold]
    fn drop_idle_sites(&mut self) -> Result<(), Errno> {
        let mut kept = Self::new(false);
        for (key, Sample { site, round, amount }) in self.by_address.iter() {
            kept.add(!key, amount, self.sites.stack_of(&self.sites.list[site]), round)?;
        }
        kept.tidy_at = Some(LEAST_CALLERS.max(2 * kept.sites.callers.len()));
        *self = kept;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashMap};

    use super::*;
    use crate::os::mapped::Bytes;

    #[test]
    fn samples_are_summed_by_stack_and_frees_leave_the_total() {
        let mut samples = Samples::new(true);
        samples.allocated(0x1000, 100, 150, &[0xa0, 0xb0], 0).unwrap();
        samples.allocated(0x2000, 100, 150, &[0xa0, 0xb0], 0).unwrap();
        samples.allocated(0x3000, 10, 1000, &[0xa0], 0).unwrap();
        assert_eq!([0x3000, 0x3000, 0x4000].map(|address| samples.freed(address)), [true, false, false]);
        let mut text = Bytes::new();
        samples.sites.write_for_pprof(&mut text, b"maps").unwrap();
        assert_eq!(
            str::from_utf8(&text).unwrap(),
            "heap profile: 3: 300 [103: 1300] @ heapprofile\n\
             3: 300 [3: 300] @ 0xa0 0xb1\n\
             0: 0 [100: 1000] @ 0xa0\n\
             \nMAPPED_LIBRARIES:\nmaps"
        );
    }

    #[test]
    fn what_is_held_matches_a_model_in_bounded_room() {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut samples, mut model) = (Samples::new(false), HashMap::new());
        for round in 0..20 {
            for _ in 0..random.usize(..3000) {
                let (address, pc, weight) =
                    (random.usize(1..300), random.usize(..2000), random.usize(100..200));
                if random.bool() {
                    samples.allocated(address, 10, weight, &[pc; 50], round).unwrap();
                    model.insert(address, (pc, weight as u64, round));
                } else {
                    assert_eq!(samples.freed(address), model.remove(&address).is_some());
                }
            }
            for only in [None, Some(round)] {
                let mut expected = BTreeMap::new();
                for &(pc, weight, _) in model.values().filter(|sample| only.is_none_or(|it| it == sample.2)) {
                    *expected.entry(pc).or_insert(0) += weight;
                }
                let held = samples.sites.holding(only).unwrap();
                assert_eq!(
                    held.iter().map(|(site, stack)| (stack[0], site.live.bytes)).collect::<BTreeMap<_, _>>(),
                    expected
                );
            }
            assert!(samples.sites.callers.len() < 2 * LEAST_CALLERS);
        }
    }
}
