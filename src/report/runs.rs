//! A map of bounded size, whatever the size of the heap.
//!
//! A small heap gets a run for each extent. Whenever the runs reach their limit the *grain* doubles, and
//! neighbours that lie within one aligned grain are merged. Aligned, so that buddies stay together.

use super::statistics::Kind;
use crate::os::mapped::MappedVec;
use crate::os::syscall::Errno;

const MOST_RUNS: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    /// With their size.
    Blocks(Kind, usize),
    /// Free pages that the heap keeps.
    Free,
    /// Free pages that were given back or never used.
    Released,
}

/// One extent, or several neighbours. Then the numbers are sums, and `content` is elected.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub offset: usize,
    pub length: usize,
    pub content: Content,
    pub lent: usize,
    pub resident: usize,
    pub extents: usize,
    /// By how many bytes `content` leads in a Boyer-Moore majority vote. Lent bytes vote, or all
    /// bytes while none is lent.
    lead: usize,
}

impl Run {
    pub fn new(offset: usize, length: usize, content: Content, lent: usize, resident: usize) -> Self {
        Self {
            offset,
            length,
            content,
            lent,
            resident,
            extents: 1,
            lead: if lent > 0 { lent } else { length },
        }
    }

    pub fn end(&self) -> usize {
        self.offset + self.length
    }

    /// Takes in `next` if both lie within one grain.
    fn absorb(&mut self, next: &Self, grain: usize) -> bool {
        if self.offset ^ (next.end() - 1) >= grain {
            return false;
        }
        let (ours, theirs) = (self.lent > 0, next.lent > 0);
        if ours == theirs && self.content == next.content {
            self.lead += next.lead;
        } else {
            if (theirs, next.lead) > (ours, self.lead) {
                self.content = next.content;
            }
            self.lead = match (ours, theirs) {
                (true, false) => self.lead,
                (false, true) => next.lead,
                _ => self.lead.abs_diff(next.lead),
            };
        }
        self.length = next.end() - self.offset;
        self.lent += next.lent;
        self.resident += next.resident;
        self.extents += next.extents;
        true
    }
}

#[derive(Default)]
pub struct Map {
    pub runs: MappedVec<Run>,
    /// A power of two, or 0 while nothing is merged.
    pub grain: usize,
}

impl Map {
    /// Adds a run that lies after all the others.
    pub fn push(&mut self, run: Run) -> Result<(), Errno> {
        while !self.runs.last_mut().is_some_and(|last| last.absorb(&run, self.grain)) {
            if self.runs.len() < MOST_RUNS {
                return self.runs.push(run);
            }
            self.coarsen();
        }
        Ok(())
    }

    pub fn end(&self) -> usize {
        self.runs.last().map_or(0, Run::end)
    }

    fn coarsen(&mut self) {
        self.grain = (2 * self.grain).max(2048);
        let mut last = 0;
        for index in 1..self.runs.len() {
            let run = self.runs[index];
            if !self.runs[last].absorb(&run, self.grain) {
                last += 1;
                self.runs[last] = run;
            }
        }
        self.runs.truncate(last + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_extents(count: usize) -> Vec<Run> {
        let mut random = fastrand::Rng::with_seed(count as u64);
        let mut end = 0;
        let extent = |_| {
            let length = 1024 * if random.u8(..) == 0 { random.usize(1..5000) } else { random.usize(1..32) };
            end += length;
            let (content, lent) = match random.u8(..4) {
                0 => (Content::Free, 0),
                _ => (Content::Blocks(Kind::Span, 16 << random.u8(..3)), 64 * random.usize(1..=length / 64)),
            };
            Run::new(end - length, length, content, lent, random.usize(..=length))
        };
        (0..count).map(extent).collect()
    }

    fn map_of(extents: &[Run]) -> Map {
        let mut map = Map::default();
        extents.iter().for_each(|&extent| map.push(extent).unwrap());
        map
    }

    #[test]
    fn a_small_heap_is_mapped_exactly() {
        let extents = random_extents(MOST_RUNS);
        assert!(*map_of(&extents).runs == *extents);
    }

    #[test]
    fn each_run_of_a_large_heap_sums_up_its_extents() {
        let extents = random_extents(400_000);
        let map = map_of(&extents);
        assert!((MOST_RUNS / 4..=MOST_RUNS).contains(&map.runs.len()));
        let mut rest = &extents[..];
        for run in map.runs.iter() {
            let parts = rest.split_off(..run.extents).unwrap();
            let sum = |field: &dyn Fn(&Run) -> usize| parts.iter().map(field).sum::<usize>();
            assert_eq!((run.offset, run.length), (parts[0].offset, sum(&|part| part.length)));
            assert_eq!((run.lent, run.resident), (sum(&|part| part.lent), sum(&|part| part.resident)));
            assert!(run.extents == 1 || run.offset / map.grain == (run.end() - 1) / map.grain);
            assert_eq!(run.content != Content::Free, run.lent > 0);
            for content in [16, 32, 64].map(|size| Content::Blocks(Kind::Span, size)) {
                let has_majority =
                    2 * sum(&|part| if part.content == content { part.lent } else { 0 }) > run.lent;
                assert!(!has_majority || run.content == content);
            }
        }
        assert!(rest.is_empty());
    }
}
