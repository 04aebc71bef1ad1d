//! Runs of free pages: the lowest run that fits, in logarithmic time.
//!
//! One bit a page says whether it is free, so neighbours coalesce by themselves. A
//! [summary tree](super::summary_tree) over the words of that bitmap knows the longest run below
//! each node. Taking the lowest fit packs a heap towards its start, and leaves its end free to give back.

use super::bitset::words_of;
use super::summary_tree::{self, Summary, Turn};
use std::ops::Range;

/// The free runs in a stretch of pages: the one at its start, the longest, and the one at its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stretch {
    head: u32,
    longest: u32,
    tail: u32,
}

impl Stretch {
    fn of_word(free: u64) -> Self {
        let (mut rest, mut longest) = (free, 0);
        while rest != 0 {
            rest >>= rest.trailing_zeros();
            longest = longest.max(rest.trailing_ones());
            rest &= rest.wrapping_add(1);
        }
        Self { head: free.trailing_ones(), longest, tail: free.leading_ones() }
    }
}

impl Summary for Stretch {
    #[inline]
    fn join(left: Self, right: Self, words: usize) -> Self {
        let whole = 64 * words as u32;
        Self {
            head: if left.head == whole { whole + right.head } else { left.head },
            longest: left.longest.max(right.longest).max(left.tail + right.head),
            tail: if right.tail == whole { whole + left.tail } else { right.tail },
        }
    }
}

/// A view of storage as a set of free pages. In zeroed storage nothing is free.
pub struct Runs<'a> {
    pub free: &'a mut [u64],
    /// A summary tree with a leaf for each word of `free`.
    pub tree: &'a mut [Stretch],
}

impl Runs<'_> {
    /// The first page of the lowest run of `pages` free pages.
    #[inline]
    pub fn find(&self, pages: usize) -> Option<usize> {
        if (summary_tree::root(self.tree).longest as usize) < pages {
            return None;
        }
        let mut straddling = None;
        let word = summary_tree::descend(self.tree, |left, right| {
            if left.longest as usize >= pages {
                Turn::Left
            } else if (left.tail + right.head) as usize >= pages {
                straddling = Some(left.tail as usize);
                Turn::Stop
            } else {
                Turn::Right
            }
        });
        Some(match straddling {
            Some(before) => word * 64 - before,
            None => word * 64 + first_run(self.free[word], pages),
        })
    }

    /// Whether all of `pages` exist and are free.
    pub fn are_free(&self, pages: Range<usize>) -> bool {
        words_of(pages).all(|(word, bits)| self.free.get(word).is_some_and(|free| free & bits == bits))
    }

    /// How many free pages lie just below `end`.
    pub fn free_below(&self, end: usize) -> usize {
        (0..end).rev().take_while(|page| self.free[page / 64] >> (page % 64) & 1 == 1).count()
    }

    /// Marks `pages` as free or as taken. They must all be the opposite.
    #[inline]
    pub fn set(&mut self, pages: Range<usize>, free: bool) {
        for (word, bits) in words_of(pages) {
            debug_assert_eq!(self.free[word] & bits, if free { 0 } else { bits });
            self.free[word] ^= bits;
            summary_tree::set_leaf(self.tree, word, Stretch::of_word(self.free[word]));
        }
    }
}

/// The lowest position in `word` at which `length` set bits begin.
#[inline]
fn first_run(mut word: u64, length: usize) -> usize {
    // Invariant: a bit is left set if `covered` set bits began there.
    let mut covered = 1;
    while covered < length {
        let step = covered.min(length - covered);
        word &= word >> step;
        covered += step;
    }
    word.trailing_zeros() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_lowest_fit_as_a_scan_does() {
        const PAGES: usize = 1500;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut free = [0; PAGES.div_ceil(64)];
        let mut tree = vec![Stretch::default(); summary_tree::nodes_for(free.len())];
        let mut runs = Runs { free: &mut free, tree: &mut tree };
        runs.set(0..PAGES, true);
        let (mut model, mut live) = ([true; PAGES], Vec::new());
        for _ in 0..10_000 {
            if live.is_empty() || rng.u8(..9) < 5 {
                let most = 1 << rng.u8(..9);
                let pages = rng.usize(1..=most);
                let expected = model.windows(pages).position(|run| !run.contains(&false));
                assert_eq!(runs.find(pages), expected);
                if let Some(first) = expected {
                    assert!(runs.are_free(first..first + pages));
                    runs.set(first..first + pages, false);
                    model[first..first + pages].fill(false);
                    live.push(first..first + pages);
                }
            } else {
                let run = live.swap_remove(rng.usize(..live.len()));
                assert!(!runs.are_free(run.clone()));
                model[run.clone()].fill(true);
                runs.set(run, true);
            }
            assert_eq!(runs.free_below(PAGES), model.iter().rev().take_while(|&&free| free).count());
        }
    }
}
