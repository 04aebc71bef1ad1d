//! The futex lock.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/os/lock.rs"]
pub mod real;

use crate::execution::{Counter, check, together};
use crate::futex;
use real::Lock;
use standard::rc::Rc;

fn increment(lock: &Lock<Counter>) {
    lock.lock().increment();
}

#[test]
fn three_threads_take_turns_and_none_is_left_asleep() {
    check(3, || {
        let lock = Rc::default();
        together(&lock, [increment; 3]);
        assert_eq!(lock.lock().get(), 3);
    });
}

#[test]
fn a_thread_that_takes_the_lock_again_strands_no_sleeper() {
    check(5, || {
        let lock = Rc::default();
        together(&lock, [|lock: &Lock<Counter>| (0..2).for_each(|_| increment(lock)); 2]);
        assert_eq!(lock.lock().get(), 4);
    });
}
