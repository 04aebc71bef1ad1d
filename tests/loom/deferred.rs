//! The stack of blocks freed during a stalled `fork`, with the real gate and a strategy that only counts.

#[path = "../../src/heap/deferred.rs"]
mod real;

use crate::execution::{Counter, check, together};
use crate::gate::real::{Gate, Pass};
use standard::cell::Cell;
use standard::rc::Rc;

static GATE: Gate = Gate::new();

#[derive(Default)]
#[repr(C, align(16))]
struct Block {
    link_and_mark: Cell<[usize; 2]>,
    /// Written by the owner and on release, which races unless the stack orders them.
    uses: Counter,
}

mod lifecycle {
    /// The fork has opened the gate by the time it enters, so one id serves every thread.
    pub fn enter() -> Option<super::Pass<'static>> {
        super::GATE.enter(1)
    }
}

mod blocks {
    /// # Safety
    /// `block` is the address of a `Block`.
    pub unsafe fn release(_: &super::Pass, block: usize) {
        // SAFETY: the caller says so.
        let block = unsafe { &*(block as *const super::Block) };
        block.link_and_mark.set([0; 2]);
        block.uses.increment();
    }
}

fn free<const INDEX: usize>(blocks: &[Block; 2]) {
    blocks[INDEX].uses.increment();
    // SAFETY: the block outlives every thread, and this one has done with it.
    unsafe { real::push(&raw const blocks[INDEX] as usize) };
}

fn finish_fork(_: &[Block; 2]) {
    GATE.open();
    real::drain();
}

/// Runs `threads`, which free both blocks and end the fork.
fn expect_each_released_once<const N: usize>(threads: [fn(&[Block; 2]); N]) {
    let blocks = Rc::default();
    GATE.close_for_fork(2);
    together(&blocks, threads);
    assert_eq!(blocks.each_ref().map(|block| block.uses.get()), [2, 2]);
    assert!(!real::any());
}

#[test]
fn no_block_is_left_behind_whenever_the_fork_ends() {
    fn free_both(blocks: &[Block; 2]) {
        free::<0>(blocks);
        free::<1>(blocks);
    }
    check(3, || expect_each_released_once([free_both, finish_fork]));
}

#[test]
fn threads_that_push_and_drain_at_once_release_each_block_once() {
    check(1, || expect_each_released_once([free::<0>, free::<1>, finish_fork]));
}
