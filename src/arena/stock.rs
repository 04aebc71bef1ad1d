//! Which chunks the arena has in stock, and which to lend or give back next. Nothing here calls the kernel.
//!
//! The lowest chunks are lent first and the highest go back first, which keeps the heap compact.

use super::addresses::WINDOW;
use super::budget::Budget;
use super::units::CHUNK;
use crate::structures::bitset::words_of;
use crate::structures::runs::first_fit_in;
use std::ops::Range;

/// The state of a chunk that is in stock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Unmapped,
    Clean,
    Idle,
}

/// 64 chunks. Only those in stock are `mapped` or `idle`, so all zero is unmapped and in stock.
#[derive(Clone, Copy)]
struct Word {
    taken: u64,
    mapped: u64,
    idle: u64,
}

/// Each bit is true by itself, so a child of `fork` needs only [`Self::recount`] if it was changing.
#[repr(C)]
pub struct Stock {
    pub budget: Budget,
    /// Counts of chunks.
    taken: usize,
    idle: usize,
    /// The fewest that were idle in this period: nobody needed them.
    least_idle: usize,
    /// No chunk from here up has been taken.
    end: usize,
    words: [Word; WINDOW / CHUNK / 64],
}

impl Stock {
    pub const fn new() -> Self {
        let words = [Word { taken: 0, mapped: 0, idle: 0 }; _];
        Self { budget: Budget::NEW, taken: 0, idle: 0, least_idle: 0, end: 0, words }
    }

    pub fn idle_bytes(&self) -> usize {
        self.idle * CHUNK
    }

    pub fn taken_bytes(&self) -> usize {
        self.taken * CHUNK
    }

    fn used_words(&self) -> &[Word] {
        &self.words[..self.end.div_ceil(64)]
    }

    /// `None` if the chunk is taken.
    pub fn state(&self, chunk: usize) -> Option<State> {
        let word = self.words.get(chunk / 64)?;
        match [word.taken, word.mapped, word.idle].map(|bits| bits >> (chunk % 64) & 1 == 1) {
            [true, ..] => None,
            [_, _, true] => Some(State::Idle),
            [_, true, _] => Some(State::Clean),
            _ => Some(State::Unmapped),
        }
    }

    /// The lowest `count` chunks in a row that are idle, or else that are in stock at all.
    pub fn find(&self, count: usize) -> Option<Range<usize>> {
        let idle =
            (self.idle >= count).then(|| first_fit_in(self.used_words().iter().map(|word| word.idle), count));
        let first =
            idle.flatten().or_else(|| first_fit_in(self.words.iter().map(|word| !word.taken), count))?;
        Some(first..first + count)
    }

    /// The stretches of chunks that are in stock, lowest first. The last has no end to speak of.
    pub fn gaps(&self) -> impl Iterator<Item = Range<usize>> {
        let next = move |from: usize, taken: bool| {
            let bits = |index: usize| if taken { self.words[index].taken } else { !self.words[index].taken };
            let words = from / 64..(self.end / 64 + 1).min(self.words.len());
            words.into_iter().find_map(|index| {
                let rest = bits(index) >> from.saturating_sub(index * 64);
                (rest != 0).then(|| from.max(index * 64) + rest.trailing_zeros() as usize)
            })
        };
        let gap_from =
            move |from| next(from, false).map(|start| start..next(start, true).unwrap_or(WINDOW / CHUNK));
        std::iter::successors(gap_from(0), move |gap| gap_from(gap.end))
    }

    /// Takes chunks that are in stock, and returns how many were idle.
    pub fn take(&mut self, chunks: Range<usize>) -> usize {
        let mut idle = 0;
        self.end = self.end.max(chunks.end);
        for (index, bits) in words_of(chunks.clone()) {
            let word = &mut self.words[index];
            debug_assert_eq!(word.taken & bits, 0);
            idle += (word.idle & bits).count_ones() as usize;
            *word = Word { taken: word.taken | bits, mapped: word.mapped & !bits, idle: word.idle & !bits };
        }
        (self.taken, self.idle) = (self.taken + chunks.len(), self.idle - idle);
        self.least_idle = self.least_idle.min(self.idle);
        idle
    }

    pub fn put(&mut self, chunk: usize, state: State) {
        let (word, bit) = (&mut self.words[chunk / 64], chunk % 64);
        debug_assert!(word.taken >> bit & 1 == 1);
        word.taken &= !(1 << bit);
        word.mapped |= u64::from(state != State::Unmapped) << bit;
        word.idle |= u64::from(state == State::Idle) << bit;
        (self.taken, self.idle) = (self.taken - 1, self.idle + usize::from(state == State::Idle));
    }

    /// The highest chunks below `end` that are worth giving back: up to `most` idle ones, with the clean ones
    /// around them. With no `most`, any stretch that is mapped.
    pub fn surplus(&self, end: usize, most: Option<usize>) -> Option<Range<usize>> {
        let wanted = |word: &Word| if most.is_some() { word.idle } else { word.mapped };
        let end = end.min(self.end);
        let top = (0..end.div_ceil(64)).rev().find_map(|index| {
            let below = u64::MAX >> (index * 64 + 64).saturating_sub(end);
            (wanted(&self.words[index]) & below).checked_ilog2().map(|bit| index * 64 + bit as usize)
        })?;
        let mut left = most.unwrap_or(usize::MAX);
        let below = (0..=top).rev().take_while(|&chunk| match self.state(chunk) {
            Some(State::Idle) => left.checked_sub(1).map(|fewer| left = fewer).is_some(),
            state => state == Some(State::Clean),
        });
        let above = (top + 1..self.end).take_while(|&chunk| self.state(chunk) == Some(State::Clean));
        Some(top + 1 - below.count()..top + 1 + above.count())
    }

    /// Ends the period, and returns the bytes that were idle throughout.
    pub fn end_period(&mut self) -> usize {
        self.budget.end_period();
        std::mem::replace(&mut self.least_idle, self.idle) * CHUNK
    }

    /// Mends what a thread that did not come along into a child of `fork` may have left half changed.
    pub fn recount(&mut self) {
        self.end = self
            .words
            .iter()
            .rposition(|word| word.taken | word.mapped | word.idle != 0)
            .map_or(0, |last| last * 64 + 64);
        (self.taken, self.idle, self.least_idle) = (0, 0, 0);
        for word in &mut self.words[..self.end / 64] {
            (word.mapped, word.idle) = (word.mapped & !word.taken, word.idle & !word.taken);
            self.taken += word.taken.count_ones() as usize;
            self.idle += word.idle.count_ones() as usize;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    #[test]
    fn agrees_with_a_state_for_each_chunk() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut stock, mut model) = (Box::new(Stock::new()), vec![Some(Unmapped); 20_000]);
        let mut lent: Vec<Range<usize>> = Vec::new();
        for _ in 0..3000 {
            if lent.len() < 20 || rng.bool() && lent.len() < 60 {
                let count = rng.usize(1..20);
                let lowest = |fits: fn(&Option<State>) -> bool| {
                    model.windows(count).position(|run| run.iter().all(fits))
                };
                let first = lowest(|&state| state == Some(Idle)).or(lowest(Option::is_some)).unwrap();
                let chunks = stock.find(count).unwrap();
                assert_eq!(chunks, first..first + count);
                assert_eq!(
                    stock.take(chunks.clone()),
                    model[chunks.clone()].iter().filter(|&&state| state == Some(Idle)).count()
                );
                model[chunks.clone()].fill(None);
                lent.push(chunks);
            } else {
                let state = [Unmapped, Clean, Idle][rng.usize(..3)];
                for chunk in lent.swap_remove(rng.usize(..lent.len())) {
                    stock.put(chunk, state);
                    model[chunk] = Some(state);
                }
            }
            let surplus = stock.surplus(usize::MAX, Some(3)).map_or(&[][..], |chunks| &model[chunks]);
            let idle = surplus.iter().filter(|&&state| state == Some(Idle)).count();
            assert!(surplus.iter().all(|state| matches!(state, Some(Clean | Idle))));
            assert!(idle <= 3 && (idle > 0) == model.contains(&Some(Idle)));
        }
        let in_gaps = stock.gaps().flatten().take_while(|&chunk| chunk < model.len());
        assert!(in_gaps.eq((0..model.len()).filter(|&chunk| model[chunk].is_some())));
        let counts = (stock.idle, stock.taken);
        stock.recount();
        assert_eq!(counts, (stock.idle, stock.taken));
        assert!((0..model.len()).all(|chunk| stock.state(chunk) == model[chunk]));
    }
}
