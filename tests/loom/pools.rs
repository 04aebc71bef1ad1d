//! Founding pools, which takes no lock.

#![allow(dead_code, reason = "only the choice of a pool is checked here")]

#[path = "../../src/strategy/classes.rs"]
mod classes;
#[path = "../../src/strategy/notes.rs"]
mod notes;
#[allow(unfulfilled_lint_expectations, reason = "nothing is exported from here")]
#[path = "../../src/strategy/pool.rs"]
mod real;
#[path = "../../src/strategy/shelf.rs"]
mod shelf;
#[path = "../../src/strategy/tracker.rs"]
mod tracker;

use crate::arena::Bin;
use crate::execution::{check, together};
use polymalloc::strategy::*;
use real::Pools;
use standard::rc::Rc;

/// Too large for the stack of a model's thread.
static POOLS: Pools = Pools::new();

/// The bin for a size, and the size of its blocks as the thread that asked sees it.
fn ask<const SIZE: usize>(_: &()) -> (Bin, usize) {
    let bin = POOLS.bin_for(SIZE, 16).unwrap();
    (bin, POOLS.block_size(bin))
}

#[test]
fn threads_that_want_one_size_share_one_pool_and_another_size_gets_its_own() {
    check(2, || {
        let answers = together(&Rc::new(()), [ask::<64>, ask::<1024>, ask::<64>]);
        assert_eq!(answers.map(|(_, size)| size), [64, 1024, 64]);
        assert_eq!(answers.map(|(bin, _)| POOLS.block_size(bin)), [64, 1024, 64]);
        assert_eq!(POOLS.sizes().count(), 2);
    });
}
