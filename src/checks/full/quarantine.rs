//! Freed blocks, waiting in order of age before the heap may use them again.

use super::fence::Trace;
use crate::os::mapped::MappedVec;
use crate::os::syscall::Errno;

#[derive(Clone, Copy, Default)]
pub struct Waiting {
    pub start: usize,
    pub freed: Trace,
    /// The bytes that it counts for.
    pub weight: usize,
}

/// A queue in a ring that grows.
pub struct Quarantine {
    /// Its length is zero or a power of two.
    ring: MappedVec<Waiting>,
    oldest: usize,
    len: usize,
    weight: usize,
}

impl Quarantine {
    pub const fn new() -> Self {
        Self { ring: MappedVec::new(), oldest: 0, len: 0, weight: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn index(&self, age: usize) -> usize {
        (self.oldest + age) & self.ring.len().wrapping_sub(1)
    }

    #[inline]
    pub fn push(&mut self, block: Waiting) -> Result<(), Errno> {
        if self.len == self.ring.len() {
            self.grow()?;
        }
        let index = self.index(self.len);
        self.ring[index] = block;
        self.len += 1;
        self.weight += block.weight;
        Ok(())
    }

    #[cold]
    fn grow(&mut self) -> Result<(), Errno> {
        // SAFETY: a `Waiting` is all integers.
        unsafe { self.ring.extend_with_zeros(self.len.max(1024))? };
        // What had wrapped around now follows the rest.
        self.ring.copy_within(..self.oldest, self.len);
        Ok(())
    }

    /// Takes the oldest block, if they all weigh more than `most`.
    #[inline]
    pub fn pop_above(&mut self, most: usize) -> Option<Waiting> {
        (self.weight > most).then(|| {
            let block = self.ring[self.oldest];
            (self.oldest, self.len, self.weight) = (self.index(1), self.len - 1, self.weight - block.weight);
            block
        })
    }

    /// From the oldest on.
    pub fn iter(&self) -> impl Iterator<Item = Waiting> {
        (0..self.len).map(|age| self.ring[self.index(age)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    #[test]
    fn blocks_leave_in_order_and_only_above_the_bound() {
        let (mut quarantine, mut model, mut weight) = (Quarantine::new(), VecDeque::new(), 0);
        let mut random = fastrand::Rng::with_seed(4);
        for start in 0..100_000 {
            let (block, most) =
                (Waiting { start, weight: random.usize(1..100), ..Waiting::default() }, 5 * start);
            quarantine.push(block).unwrap();
            model.push_back(block);
            weight += block.weight;
            while let Some(left) = quarantine.pop_above(most) {
                assert!(weight > most && model.pop_front().unwrap().start == left.start);
                weight -= left.weight;
            }
            assert!(weight <= most);
        }
        assert!(
            model.len() > 8192 && quarantine.iter().map(|it| it.start).eq(model.iter().map(|it| it.start))
        );
    }
}
