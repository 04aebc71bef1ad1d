//! Taking the blocks of another thread's cache, while that thread may wake up.

#[allow(dead_code, reason = "the cache uses the rest")]
#[path = "../../src/heap/stack.rs"]
mod real;

use crate::atomic::{Ordering::SeqCst, compiler_fence};
use crate::execution::{check, together};
use real::Stack;
use standard::rc::Rc;

/// A stack that holds positions 10 and 11, and has room for two more.
fn stack() -> Rc<Stack> {
    // SAFETY: all zero is an empty stack.
    let stack = Rc::new(unsafe { standard::mem::zeroed::<Stack>() });
    stack.set(10..14, 4, 2);
    stack
}

/// The barrier has the effect of a fence in both threads, so the model makes the owner's compiler fence a real one.
fn thief(stack: &Stack) -> Vec<usize> {
    stack.close();
    compiler_fence(SeqCst);
    stack.steal().collect()
}

#[test]
fn each_block_goes_to_the_owner_or_the_thief_or_stays() {
    check(4, || {
        let stack = stack();
        let taken = together(&stack, [thief, |stack: &Stack| (0..3).filter_map(|_| stack.pop()).collect()]);
        let mut all = Vec::from_iter(taken.into_iter().flatten().chain(stack.held()));
        all.sort();
        assert_eq!(all, [10, 11]);
    });
}

#[test]
fn a_push_among_pops_is_neither_lost_nor_doubled() {
    /// Returns a 1 for each block that it is left with.
    fn owner(stack: &Stack) -> Vec<usize> {
        let popped = usize::from(stack.pop().is_some());
        let kept = 1 - usize::from(stack.push(|position| assert!((10..14).contains(&position))));
        vec![1; popped + kept + usize::from(stack.pop().is_some())]
    }
    check(4, || {
        let stack = stack();
        let [stolen, owned] = together(&stack, [thief, owner]);
        assert_eq!(stolen.len() + owned.len() + stack.held().len(), 3);
    });
}
