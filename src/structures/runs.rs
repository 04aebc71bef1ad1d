//! Runs of free pages in a bitmap. One bit a page says whether it is free, so neighbours coalesce by themselves.

use std::ops::Range;

/// A set of up to 128 pages: bit `i` for page `i`.
pub type PageSet = u128;

/// The set of `pages`, which are not none.
#[inline]
pub fn set_of(pages: Range<usize>) -> PageSet {
    PageSet::MAX >> (128 - pages.len()) << pages.start
}

/// The runs of a set, lowest first.
#[inline]
pub fn runs_of(mut set: PageSet) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        (set != 0).then(|| {
            // Adding the lowest bit carries through its run, and leaves one bit just above it.
            let carried = set.wrapping_add(set & set.wrapping_neg());
            let run = set.trailing_zeros() as usize..carried.trailing_zeros() as usize;
            set &= carried;
            run
        })
    })
}

/// The first page of the lowest `count` pages in a row that start at a multiple of `align`, a power of two.
#[inline]
pub fn first_fit(set: PageSet, count: usize, align: usize) -> Option<usize> {
    runs_of(set).find_map(|run| {
        let first = (run.start + align - 1) & !(align - 1);
        (first + count <= run.end).then_some(first)
    })
}

#[inline]
pub fn longest(set: PageSet) -> usize {
    runs_of(set).map(|run| run.len()).max().unwrap_or(0)
}

/// As [`first_fit`] with no alignment, in a bitmap of any length.
pub fn first_fit_in(words: impl Iterator<Item = u64>, count: usize) -> Option<usize> {
    let mut open = 0..0;
    for (index, word) in words.enumerate() {
        for run in runs_of(word.into()) {
            let run = index * 64 + run.start..index * 64 + run.end;
            open = if run.start == open.end { open.start..run.end } else { run };
            if open.len() >= count {
                return Some(open.start);
            }
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_lowest_fit_as_a_scan_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..10_000 {
            let mut set = 0;
            for _ in 0..rng.usize(..12) {
                let start = rng.usize(..128).saturating_sub(8);
                set ^= set_of(start..(start + rng.usize(1..200)).min(128));
            }
            let (count, align) = (rng.usize(1..80), 1 << rng.u8(..6));
            let fits =
                |first: usize, count| (first..first + count).all(|page| page < 128 && set >> page & 1 == 1);
            assert_eq!(
                first_fit(set, count, align),
                (0..128).step_by(align).find(|&first| fits(first, count))
            );
            assert_eq!(
                first_fit_in([set as u64, (set >> 64) as u64].into_iter(), count),
                first_fit(set, count, 1)
            );
            assert_eq!(longest(set) >= count, (0..128).any(|first| fits(first, count)));
            assert_eq!(runs_of(set).map(set_of).sum::<PageSet>(), set);
        }
    }
}
