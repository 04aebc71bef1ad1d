//! Tests of the files that the loom models also compile, which can hold none of their own.

use super::mappings::Mappings;
use core::ops::Range;

#[test]
fn lists_exactly_the_live_blocks_through_growth_and_moves() {
    let (mappings, mut rng) = (Mappings::new(), fastrand::Rng::with_seed(1));
    let mut live: Vec<Range<usize>> = Vec::new();
    for step in 1..6000 {
        let new = step << 20..(step << 20) + rng.usize(1..9) * 4096;
        if live.is_empty() || rng.bool() {
            mappings.insert(new.clone()).unwrap();
            live.push(new);
            continue;
        }
        let block = live.swap_remove(rng.usize(..live.len()));
        assert_eq!(mappings.change(block.start, |_| None), None);
        assert_eq!(mappings.len_of(block.start), Some(block.len()));
        if rng.bool() {
            assert_eq!(mappings.remove(block.start), Some(block.len()));
            assert_eq!((mappings.len_of(block.start), mappings.remove(block.start)), (Some(0), None));
        } else {
            live.extend(mappings.change(block.start, |_| Some(new)));
        }
    }
    let mut listed = Vec::from_iter(mappings.blocks());
    listed.sort_by_key(|block| block.start);
    live.sort_by_key(|block| block.start);
    assert_eq!(mappings.bytes(), live.iter().map(Range::len).sum());
    assert_eq!((listed, mappings.count()), (live.clone(), live.len()));
}
