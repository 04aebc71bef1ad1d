//! Keeps `fork` apart from the course allocators and from our visits to the loader.
//!
//! Their locks cannot all be found, since some lie in the callers' memory and one is glibc's. So any number
//! of threads pass a gate, and `fork` closes it and waits until they are through.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use crate::os::{futex, process};

const CLOSED: u32 = 1 << 31;

/// How many threads are inside, and whether the gate is closed.
static GATE: AtomicU32 = AtomicU32::new(0);
/// The thread that has closed it. It may still pass, for the sake of other fork handlers.
static CLOSER: AtomicUsize = AtomicUsize::new(0);

/// Runs `work` while no other thread forks. Calls must not nest.
pub fn pass<T>(work: impl FnOnce() -> T) -> T {
    if CLOSER.load(Relaxed) == this_thread() {
        return work();
    }
    add_when_open(1);
    let result = work();
    if GATE.fetch_sub(1, Release) == CLOSED + 1 {
        futex::wake(&GATE, i32::MAX);
    }
    result
}

/// Call this after the heap has registered its handlers: threads inside the gate may still need the heap.
pub fn install() {
    extern "C" fn close() {
        add_when_open(CLOSED);
        while let state @ CLOSED.. = GATE.load(Acquire)
            && state != CLOSED
        {
            futex::wait(&GATE, state, None);
        }
        CLOSER.store(this_thread(), Relaxed);
    }
    extern "C" fn open_in_parent() {
        open_in_child();
        if !process::is_single_threaded() {
            futex::wake(&GATE, i32::MAX);
        }
    }
    extern "C" fn open_in_child() {
        CLOSER.store(0, Relaxed);
        GATE.store(0, Release);
    }
    process::at_fork(close, open_in_parent, open_in_child);
}

fn add_when_open(amount: u32) {
    while let Err(state) =
        GATE.fetch_update(Acquire, Relaxed, |state| (state < CLOSED).then(|| state + amount))
    {
        futex::wait(&GATE, state, None);
    }
}

fn this_thread() -> usize {
    // SAFETY: this only reads the thread pointer.
    unsafe { libc::pthread_self() as usize }
}
