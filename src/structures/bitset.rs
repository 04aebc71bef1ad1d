//! A set of bits that finds its next member in logarithmic time.
//!
//! Above the bits lie summary layers. Each summary bit says whether one word of the layer below
//! has anything set, so a search skips 64 empty words with one look, and 4,096 with two.

/// Enough layers for 2^36 bits.
const MAX_LAYERS: usize = 6;

/// Where each layer lies in the storage.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// Layer `i` is words `starts[i]..starts[i + 1]`. Layer 0 holds the bits themselves.
    starts: [usize; MAX_LAYERS + 1],
    layers: usize,
}

impl Layout {
    /// The layout for `bits` bits, from 1 to 2^36.
    pub const fn new(bits: usize) -> Self {
        let mut layout = Self { starts: [0; MAX_LAYERS + 1], layers: 0 };
        let mut words = bits;
        while layout.layers == 0 || words > 1 {
            words = words.div_ceil(64);
            layout.starts[layout.layers + 1] = layout.starts[layout.layers] + words;
            layout.layers += 1;
        }
        layout
    }

    /// The words of storage needed.
    pub const fn words(&self) -> usize {
        self.starts[self.layers]
    }
}

/// A view of storage as a set of bits. Zeroed storage is the empty set.
pub struct BitSet<'a> {
    layout: &'a Layout,
    words: &'a mut [u64],
}

impl<'a> BitSet<'a> {
    #[inline]
    pub fn new(layout: &'a Layout, words: &'a mut [u64]) -> Self {
        Self { layout, words }
    }

    /// Bits `64 * index` to `64 * index + 63`.
    #[inline]
    pub fn word(&self, index: usize) -> u64 {
        self.words[index]
    }

    /// Replaces one word, and corrects the summaries for as far up as they change.
    #[inline]
    pub fn set_word(&mut self, mut index: usize, value: u64) {
        let was_empty = std::mem::replace(&mut self.words[index], value) == 0;
        if was_empty == (value == 0) {
            return;
        }
        for start in &self.layout.starts[1..self.layout.layers] {
            let summary = &mut self.words[start + index / 64];
            let bit = 1 << (index % 64);
            *summary ^= bit;
            if *summary & !bit != 0 {
                return;
            }
            index /= 64;
        }
    }

    #[inline]
    pub fn contains(&self, bit: usize) -> bool {
        self.word(bit / 64) >> (bit % 64) & 1 == 1
    }

    #[inline]
    pub fn insert(&mut self, bit: usize) {
        self.set_word(bit / 64, self.word(bit / 64) | 1 << (bit % 64));
    }

    #[inline]
    pub fn remove(&mut self, bit: usize) {
        self.set_word(bit / 64, self.word(bit / 64) & !(1 << (bit % 64)));
    }

    /// The lowest member that is at least `from`.
    #[inline]
    pub fn next(&self, from: usize) -> Option<usize> {
        let starts = &self.layout.starts;
        let (mut layer, mut bit) = (0, from);
        // Climb until a word has a member at or after the position.
        loop {
            if layer == self.layout.layers || starts[layer] + bit / 64 >= starts[layer + 1] {
                return None;
            }
            let rest = self.words[starts[layer] + bit / 64] >> (bit % 64);
            if rest != 0 {
                bit += rest.trailing_zeros() as usize;
                break;
            }
            (layer, bit) = (layer + 1, bit / 64 + 1);
        }
        for start in starts[..layer].iter().rev() {
            bit = bit * 64 + self.words[start + bit].trailing_zeros() as usize;
        }
        Some(bit)
    }

    /// The highest member.
    #[inline]
    pub fn last(&self) -> Option<usize> {
        let mut layers = self.layout.starts[..self.layout.layers].iter().rev();
        layers.try_fold(0, |bit, start| Some(bit * 64 + self.words[start + bit].checked_ilog2()? as usize))
    }
}

/// A word with its lowest `count` bits set, for `count` from 1 to 64.
#[inline]
pub const fn low_bits(count: usize) -> u64 {
    u64::MAX >> (64 - count)
}

/// Splits a range of bits into (index of a word, the range's bits in that word).
#[inline]
pub fn words_of(bits: std::ops::Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let mut at = bits.start;
    std::iter::from_fn(move || {
        (at < bits.end).then(|| {
            let count = (64 - at % 64).min(bits.end - at);
            let piece = (at / 64, low_bits(count) << (at % 64));
            at += count;
            piece
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn agrees_with_an_ordered_set() {
        for bits in [1, 63, 64, 65, 4096, 4097, 300_000] {
            let mut rng = fastrand::Rng::with_seed(bits as u64);
            let layout = Layout::new(bits);
            let mut storage = vec![0; layout.words()];
            let mut set = BitSet::new(&layout, &mut storage);
            let mut model = BTreeSet::new();
            for _ in 0..20_000 {
                let bit = rng.usize(..bits);
                let next = model.range(bit..).next().copied();
                assert_eq!((set.next(bit), set.last()), (next, model.last().copied()));
                assert_eq!(set.contains(bit), next == Some(bit));
                match next {
                    Some(member) if rng.bool() => (set.remove(member), model.remove(&member)),
                    _ => (set.insert(bit), model.insert(bit)),
                };
            }
            model.into_iter().for_each(|member| set.remove(member));
            assert!(storage.iter().all(|&word| word == 0));
        }
    }

    #[test]
    fn a_range_splits_at_word_boundaries() {
        assert_eq!(words_of(62..129).collect::<Vec<_>>(), [(0, 3 << 62), (1, u64::MAX), (2, 1)]);
        assert_eq!(words_of(5..5).count(), 0);
    }
}
