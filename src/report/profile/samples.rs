//! Sampled blocks, summed by the stack that allocated them, and their text for pprof.

use super::table::Table;
use crate::os::hash::mix;
use crate::os::mapped::{Bytes, MappedVec};
use crate::os::syscall::Errno;

/// Blocks are counted in fractions of this many to one: a sample may stand for one and a half.
const ONE_BLOCK: u128 = 1 << 16;

/// An estimate of what some samples stand for.
#[derive(Clone, Copy, Default)]
struct Amount {
    blocks: u128,
    bytes: u64,
}

impl Amount {
    fn plus(self, other: Self) -> Self {
        Self { blocks: self.blocks + other.blocks, bytes: self.bytes.wrapping_add(other.bytes) }
    }

    fn minus(self, other: Self) -> Self {
        Self { blocks: self.blocks - other.blocks, bytes: self.bytes.wrapping_sub(other.bytes) }
    }

    fn whole_blocks(self) -> u64 {
        ((self.blocks + ONE_BLOCK / 2) / ONE_BLOCK) as u64
    }
}

/// One distinct stack: `depth` of the shared `callers`, from `first`.
#[derive(Clone, Copy)]
struct Site {
    first: usize,
    depth: usize,
    live: Amount,
    total: Amount,
}

pub struct Samples {
    callers: MappedVec<usize>,
    sites: MappedVec<Site>,
    /// From a stack's hash to its index in `sites`.
    by_stack: Table<usize>,
    /// From a live block's address to its site, and what it added there.
    by_address: Table<(usize, Amount)>,
}

impl Samples {
    pub const fn new() -> Self {
        Self {
            callers: MappedVec::new(),
            sites: MappedVec::new(),
            by_stack: Table::new(),
            by_address: Table::new(),
        }
    }

    /// Records a block of `size` bytes that stands for `weight` bytes allocated by `stack`.
    pub fn allocated(
        &mut self,
        address: usize,
        size: usize,
        weight: usize,
        stack: &[usize],
    ) -> Result<(), Errno> {
        self.freed(address);
        let blocks = (weight as f64 / size.max(1) as f64 * ONE_BLOCK as f64) as u64;
        let amount = Amount { blocks: blocks.into(), bytes: weight as u64 };
        let index = self.site_of(stack)?;
        self.by_address.insert(address, (index, amount))?;
        let site = &mut self.sites[index];
        (site.live, site.total) = (site.live.plus(amount), site.total.plus(amount));
        Ok(())
    }

    /// Does nothing if the block was not sampled.
    pub fn freed(&mut self, address: usize) {
        if let Some((index, amount)) = self.by_address.remove(address) {
            self.sites[index].live = self.sites[index].live.minus(amount);
        }
    }

    fn site_of(&mut self, stack: &[usize]) -> Result<usize, Errno> {
        // Odd, so never 0. Stacks with the same hash take the following keys.
        let mut key = stack.iter().fold(0, |hash: usize, &pc| mix(hash.rotate_left(23) ^ pc)) | 1;
        while let Some(index) = self.by_stack.get(key) {
            if self.stack_of(&self.sites[index]) == stack {
                return Ok(index);
            }
            key = key.wrapping_add(2);
        }
        let (first, index) = (self.callers.len(), self.sites.len());
        self.callers.extend(stack)?;
        self.sites.push(Site {
            first,
            depth: stack.len(),
            live: Amount::default(),
            total: Amount::default(),
        })?;
        self.by_stack.insert(key, index).map(|()| index)
    }

    fn stack_of(&self, site: &Site) -> &[usize] {
        &self.callers[site.first..][..site.depth]
    }

    /// Appends gperftools' heap profile text. The amounts are scaled already, so it names no sampling rate.
    pub fn write(&self, text: &mut Bytes) -> Result<(), Errno> {
        fn amounts(text: &mut Bytes, live: Amount, total: Amount) -> Result<(), Errno> {
            write!(
                text,
                "{}: {} [{}: {}] @",
                live.whole_blocks(),
                live.bytes,
                total.whole_blocks(),
                total.bytes
            )
        }
        let sum = |of: fn(&Site) -> Amount| self.sites.iter().map(of).fold(Amount::default(), Amount::plus);
        text.extend(b"heap profile: ")?;
        amounts(text, sum(|site| site.live), sum(|site| site.total))?;
        text.extend(b" heapprofile\n")?;
        for site in self.sites.iter() {
            amounts(text, site.live, site.total)?;
            // pprof takes all but the first for return addresses, and steps back into the call itself.
            for (depth, pc) in self.stack_of(site).iter().enumerate() {
                write!(text, " {:#x}", pc + usize::from(depth > 0))?;
            }
            // A line without any address would be a syntax error.
            text.extend(if site.depth == 0 { b" 0x1\n" } else { b"\n" })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_are_summed_by_stack_and_frees_leave_the_total() {
        let mut samples = Samples::new();
        samples.allocated(0x1000, 100, 150, &[0xa0, 0xb0]).unwrap();
        samples.allocated(0x2000, 100, 150, &[0xa0, 0xb0]).unwrap();
        samples.allocated(0x3000, 10, 1000, &[0xa0]).unwrap();
        samples.freed(0x3000);
        samples.freed(0x3000);
        samples.freed(0x4000);
        let mut text = Bytes::new();
        samples.write(&mut text).unwrap();
        assert_eq!(
            str::from_utf8(&text).unwrap(),
            "heap profile: 3: 300 [103: 1300] @ heapprofile\n\
             3: 300 [3: 300] @ 0xa0 0xb1\n\
             0: 0 [100: 1000] @ 0xa0\n"
        );
    }
}
