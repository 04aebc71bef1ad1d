//! Founding pools, which takes no lock.

#![allow(dead_code, reason = "only the choice of a pool is checked here")]

#[path = "../../src/strategy/classes.rs"]
mod classes;
#[path = "../../src/strategy/pool.rs"]
mod real;

mod placement {
    pub use polymalloc::strategy::Placement;
}

mod rules {
    pub use polymalloc::strategy::{Reuse, Strategy};
}

use crate::arena::Bin;
use crate::execution::{check, together};
use polymalloc::strategy::Strategy;
use real::Pools;
use standard::rc::Rc;

/// Too large for the stack of a model's thread.
static POOLS: Pools = Pools::new();

/// The bin for a size, and the size of its blocks as the thread that asked sees it.
fn ask<const SIZE: usize>(_: &()) -> (Bin, usize) {
    let bin = POOLS.bin_for(SIZE, 16).unwrap();
    (bin, POOLS.class(bin).size())
}

#[test]
fn threads_that_want_one_size_share_one_pool_and_another_size_gets_its_own() {
    check(2, || {
        let answers = together(&Rc::new(()), [ask::<64>, ask::<1024>, ask::<64>]);
        assert_eq!(answers.map(|(_, size)| size), [64, 1024, 64]);
        assert_eq!(answers.map(|(bin, _)| POOLS.class(bin).size()), [64, 1024, 64]);
        assert_eq!(POOLS.sizes().count(), 2);
    });
}
