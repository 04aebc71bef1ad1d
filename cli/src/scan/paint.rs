//! A value for each address, where a later range covers an earlier one.

use std::collections::BTreeMap;
use std::ops::Range;

/// From the start of each range to its value, which holds up to the next start.
pub struct Paint(BTreeMap<usize, Option<usize>>);

impl Paint {
    pub fn new() -> Self {
        Self(BTreeMap::from([(0, None)]))
    }

    fn at(&self, address: usize) -> Option<usize> {
        self.0.range(..=address).next_back().and_then(|(_, &value)| value)
    }

    pub fn set(&mut self, addresses: Range<usize>, value: Option<usize>) {
        if !addresses.is_empty() {
            let after = self.at(addresses.end);
            self.0.extract_if(addresses.clone(), |_, _| true).for_each(drop);
            self.0.extend([(addresses.start, value), (addresses.end, after)]);
        }
    }

    /// The parts of `addresses` that have a value, in order.
    pub fn within(&self, addresses: Range<usize>) -> impl Iterator<Item = (Range<usize>, usize)> {
        let inside = self.0.range(addresses.start..addresses.end.max(addresses.start));
        let mut last = (addresses.start, self.at(addresses.start));
        inside.map(|(&start, &value)| (start, value)).chain([(addresses.end, None)]).filter_map(move |next| {
            let (start, value) = std::mem::replace(&mut last, next);
            Some((start..next.0, value?)).filter(|(part, _)| !part.is_empty())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_array() {
        let (mut random, mut paint, mut model) = (fastrand::Rng::with_seed(1), Paint::new(), [None; 100]);
        for _ in 0..3000 {
            let [set, asked] = [(); 2].map(|()| random.usize(..100)..random.usize(..100));
            let (value, mut found) = (random.bool().then(|| random.usize(..5)), Vec::new());
            paint.set(set.clone(), value);
            set.for_each(|address| model[address] = value);
            paint
                .within(asked.clone())
                .for_each(|(part, value)| found.extend(part.map(|address| (address, value))));
            assert_eq!(found, Vec::from_iter(asked.filter_map(|address| Some((address, model[address]?)))));
        }
    }
}
