//! Which pages are free, and which of those still hold memory.
//!
//! A page is *dirty* from when it is claimed until it is given back to the kernel, and *clean*, so
//! zero, otherwise. A free dirty page is *idle*: it is resident, and nobody is using it.

use crate::os::buffer::{Buffer, Zeroable};
use crate::structures::bitset::words_of;
use std::ops::Range;

/// The state of 64 pages.
#[derive(Clone, Copy)]
struct Word {
    free: u64,
    dirty: u64,
    mapped: u64,
}

// SAFETY: three integers.
unsafe impl Zeroable for Word {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageState {
    InUse,
    Idle,
    Clean,
    /// Free, and its addresses were given back too.
    Unmapped,
    /// Something else is mapped there.
    NotOurs,
}

pub struct Ledger {
    words: Buffer<Word, 16>,
    idle: usize,
    /// The count of pages in the state [`PageState::Unmapped`].
    unmapped: usize,
}

impl Ledger {
    pub const EMPTY: Self = Self { words: Buffer::EMPTY, idle: 0, unmapped: 0 };

    /// Makes room for `pages` pages. New ones are not ours until they are added.
    pub fn reserve(&mut self, pages: usize) -> Option<()> {
        self.words.grow_to(pages.div_ceil(64))
    }

    /// Adds newly mapped pages, free and clean.
    pub fn add(&mut self, pages: Range<usize>) {
        self.update(pages, |word, bits| (word.free, word.mapped) = (word.free | bits, word.mapped | bits));
    }

    pub fn idle(&self) -> usize {
        self.idle
    }

    pub fn unmapped(&self) -> usize {
        self.unmapped
    }

    pub fn state(&self, page: usize) -> PageState {
        let Some(word) = self.words.get(page / 64) else { return PageState::NotOurs };
        match [word.mapped, word.free, word.dirty].map(|bits| bits >> (page % 64) & 1 == 1) {
            [false, false, _] => PageState::NotOurs,
            [false, true, _] => PageState::Unmapped,
            [true, false, _] => PageState::InUse,
            [true, true, true] => PageState::Idle,
            [true, true, false] => PageState::Clean,
        }
    }

    /// Splits `pages` into runs of one state.
    pub fn runs(&self, pages: Range<usize>) -> impl Iterator<Item = (Range<usize>, PageState)> {
        let mut at = pages.start;
        std::iter::from_fn(move || {
            let (start, state) = (at, self.state(at));
            at = (at..pages.end).find(|&page| self.state(page) != state).unwrap_or(pages.end);
            (start < pages.end).then_some((start..at, state))
        })
    }

    /// Puts free pages in use. Returns how many were clean, and the stretch that holds the others.
    #[inline]
    pub fn claim(&mut self, pages: Range<usize>) -> (usize, Range<usize>) {
        let (mut idle, mut dirty) = (0, pages.start..pages.start);
        for (index, bits) in words_of(pages.clone()) {
            let word = &mut self.words[index];
            debug_assert_eq!(word.free & word.mapped & bits, bits);
            let was_dirty = word.dirty & bits;
            if was_dirty != 0 {
                if idle == 0 {
                    dirty.start = index * 64 + was_dirty.trailing_zeros() as usize;
                }
                dirty.end = index * 64 + was_dirty.ilog2() as usize + 1;
                idle += was_dirty.count_ones() as usize;
            }
            (word.free, word.dirty) = (word.free & !bits, word.dirty | bits);
        }
        self.idle -= idle;
        (pages.len() - idle, dirty)
    }

    /// Makes pages that were in use idle.
    #[inline]
    pub fn release(&mut self, pages: Range<usize>) {
        self.idle += pages.len();
        self.update(pages, |word, bits| {
            debug_assert_eq!(word.free & bits, 0);
            word.free |= bits;
        });
    }

    /// Records that free pages were given back, and returns how many of them had been idle.
    pub fn cleaned(&mut self, pages: Range<usize>) -> usize {
        let mut count = 0;
        self.update(pages, |word, bits| {
            count += (word.dirty & bits).count_ones() as usize;
            word.dirty &= !bits;
        });
        self.idle -= count;
        count
    }

    /// Records that clean pages were unmapped, or that unmapped ones were mapped again.
    pub fn set_mapped(&mut self, pages: Range<usize>, mapped: bool) {
        self.unmapped = if mapped { self.unmapped - pages.len() } else { self.unmapped + pages.len() };
        self.update(pages, |word, bits| word.mapped ^= bits);
    }

    /// The highest idle page below `end`.
    pub fn idle_below(&self, end: usize) -> Option<usize> {
        (0..end.div_ceil(64)).rev().find_map(|index| {
            let below = u64::MAX >> (index * 64 + 64).saturating_sub(end);
            let idle = self.words[index].free & self.words[index].dirty & below;
            idle.checked_ilog2().map(|bit| index * 64 + bit as usize)
        })
    }

    /// Whether all of `pages` are idle or clean.
    pub fn are_free(&self, pages: Range<usize>) -> bool {
        words_of(pages).all(|(index, bits)| self.words[index].free & self.words[index].mapped & bits == bits)
    }

    /// The idle and clean pages on both sides of a free `page`, as far as `within` reaches.
    pub fn free_around(&self, page: usize, within: Range<usize>) -> Range<usize> {
        let is_free = |&page: &usize| matches!(self.state(page), PageState::Idle | PageState::Clean);
        let below = (within.start..page).rev().take_while(is_free).count();
        page - below..page + (page..within.end).take_while(is_free).count()
    }

    #[inline]
    fn update(&mut self, pages: Range<usize>, mut change: impl FnMut(&mut Word, u64)) {
        words_of(pages).for_each(|(index, bits)| change(&mut self.words[index], bits));
    }
}

#[cfg(test)]
mod tests {
    use super::PageState::*;
    use super::*;

    #[test]
    fn agrees_with_a_state_for_each_page() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ledger, mut model) = (Ledger::EMPTY, [Clean; 1200]);
        ledger.reserve(1200).unwrap();
        ledger.add(0..1200);
        for _ in 0..5000 {
            let start = rng.usize(..1200);
            let in_use = model[start] == InUse;
            let alike = model[start..].iter().take_while(|&&state| (state == InUse) == in_use).count();
            let pages = start..start + rng.usize(1..=alike);
            let idle: Vec<_> = pages.clone().filter(|&page| model[page] == Idle).collect();
            assert_eq!(ledger.are_free(pages.clone()), !in_use);
            let state = if in_use {
                ledger.release(pages.clone());
                Idle
            } else if rng.bool() {
                let dirty = idle.first().map_or(start..start, |&first| first..idle[idle.len() - 1] + 1);
                assert_eq!(ledger.claim(pages.clone()), (pages.len() - idle.len(), dirty));
                InUse
            } else {
                assert_eq!(ledger.cleaned(pages.clone()), idle.len());
                Clean
            };
            model[pages].fill(state);
            assert!(ledger.runs(0..1200).flat_map(|(run, state)| run.map(move |_| state)).eq(model));
            assert_eq!(ledger.idle(), model.iter().filter(|&&state| state == Idle).count());
            assert_eq!(ledger.idle_below(start), model[..start].iter().rposition(|&state| state == Idle));
        }
    }
}
