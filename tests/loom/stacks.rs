//! Emptying another thread's stack, while that thread may wake up.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/small/stacks.rs"]
mod real;

use crate::execution::{Counter, check, together};
use real::{Spill, Stacks};
use standard::rc::Rc;

const SIZE: usize = 4096;

/// The stacks, and the bitmap that changes with them.
type Shared = (Box<Stacks>, Counter);

fn thief((stacks, bitmap): &Shared) -> Vec<u64> {
    let mut spill = Spill::NONE;
    if let Some(guard) = stacks.guard() {
        guard.clear(1, SIZE, &mut spill);
        bitmap.increment();
    }
    spill.entries().to_vec()
}

/// Frees block 12, and takes two blocks. Returns those that it is left with.
fn owner((stacks, bitmap): &Shared) -> Vec<u64> {
    let marked = |entry| {
        bitmap.increment();
        entry
    };
    let first = stacks.pop(1, marked);
    let refused = (!stacks.push(1, || marked(12))).then_some(12);
    [first, refused, stacks.pop(1, marked)].into_iter().flatten().collect()
}

#[test]
fn each_block_goes_to_the_owner_or_the_thief_or_stays() {
    check(4, || {
        // SAFETY: all zero is a set of empty stacks.
        let shared = Rc::new((unsafe { Box::<Stacks>::new_zeroed().assume_init() }, Counter::default()));
        let guard = shared.0.guard().unwrap();
        assert_eq!(guard.ran_empty(1, SIZE, true, usize::MAX), 4);
        guard.fill(1, 2, [11, 10].into_iter());
        drop(guard);
        let mut all = together(&shared, [thief, owner]).concat();
        all.extend(thief(&shared));
        all.sort();
        assert_eq!(all, [10, 11, 12]);
    });
}
