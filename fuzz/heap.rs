//! Sequences of operations on the process heap, against the shadow model. The `POLYMALLOC_*` settings
//! choose the strategy and the checks.

#![no_main]

#[path = "../tests/shadow/mod.rs"]
mod shadow;

use polymalloc::process;
use shadow::{Operation, Shadow};
use std::{slice, thread};

/// An operation that starts with this byte audits the heap, and hands the blocks to another thread.
const HANDOVER: u8 = 200;
/// An audit takes as long as many operations.
const MOST_TURNS: usize = 4;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut model = Shadow::default();
    let turns = input.as_chunks().0.splitn(MOST_TURNS, |&[what, ..]: &Operation| what == HANDOVER);
    for (turn, operations) in turns.enumerate() {
        let mut work = || operations.iter().for_each(|&operation| model.apply(operation));
        if turn % 2 == 0 {
            work();
        } else {
            thread::scope(|scope| scope.spawn(work).join().unwrap());
        }
        shadow::audit(slice::from_ref(&model));
    }
    // The next input finds the heap as empty as it can be made.
    drop(model);
    process::trim();
    assert_eq!((process::heap().verify(), shadow::live_in_arena()), (Ok(()), 0));
});
