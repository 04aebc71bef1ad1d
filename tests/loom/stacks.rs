//! Emptying another thread's stack, while that thread may wake up.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/small/stacks.rs"]
mod real;

use crate::execution::{Counter, check, together};
use real::Stacks;
use standard::rc::Rc;

const SIZE: usize = 4096;

/// The stacks, and the bitmap that changes with them.
type Shared = (Box<Stacks>, Counter);

fn thief((stacks, bitmap): &Shared) -> Vec<usize> {
    let mut stolen = Vec::new();
    stacks.rearrange(|guard| {
        assert!(guard.are_all_guarded(1..2));
        guard.clear(1..2, |entries| stolen.extend(entries.iter().map(|entry| entry.get()[0])));
        bitmap.increment();
    });
    stolen
}

/// Frees block 12, and takes two blocks. Returns those that it is left with.
fn owner((stacks, bitmap): &Shared) -> Vec<usize> {
    let marked = |entry| {
        bitmap.increment();
        entry
    };
    // SAFETY: this is the stacks' own thread, and there is a bin 1.
    let pop = || unsafe { stacks.pop(1, marked) }.map(|[block, _]| block);
    // SAFETY: as above.
    let (first, pushed) = (pop(), unsafe { stacks.push(1, || marked([12, 0])) });
    [first, pushed.is_none().then_some(12), pop()].into_iter().flatten().collect()
}

#[test]
fn each_block_goes_to_the_owner_or_the_thief_or_stays() {
    check(4, || {
        // SAFETY: all zero is a set of empty stacks.
        let shared = Rc::new((unsafe { Box::<Stacks>::new_zeroed().assume_init() }, Counter::default()));
        shared.0.rearrange(|guard| {
            assert_eq!(guard.stack(1, SIZE).ran_empty(|| usize::MAX), 4);
            guard.stack(1, SIZE).fill(2, [[11, 0], [10, 0]].into_iter());
        });
        let mut all = together(&shared, [thief, owner]).concat();
        all.extend(thief(&shared));
        all.sort();
        assert_eq!(all, [10, 11, 12]);
    });
}
