//! Keeps `fork` apart from the course allocators and from our visits to the loader.
//!
//! Their locks cannot all be found, since some lie in the callers' memory and one is glibc's. So any number
//! of threads pass a gate, and `fork` closes it and waits until they are through.
//!
//! Forks do not wait for each other, and no wait is for ever. Either side may hold a lock that the other needs, and a
//! fork in a signal handler would be waiting for its own thread.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::Duration;

use crate::os::{futex, process, thread};

/// Longer than the kernel takes to copy a process of several GB.
const PATIENCE_MS: u64 = 250;

/// How many threads are passing, and how many forks are under way. A child starts with neither, even if its thread
/// was in the middle of one, so a count never goes below zero.
static INSIDE: AtomicU32 = AtomicU32::new(0);
static FORKS: AtomicU32 = AtomicU32::new(0);
/// Added to `FORKS` once none of them has ended for too long. The gate is then open until one does.
const STALLED: u32 = 1 << 31;
static FORKS_ENDED: AtomicU32 = AtomicU32::new(0);
/// The thread that closed it last. It may still pass, for the sake of other fork handlers.
static CLOSER: AtomicUsize = AtomicUsize::new(0);

/// Runs `work` while no other thread forks. Calls must not nest.
pub fn pass<T>(work: impl FnOnce() -> T) -> T {
    INSIDE.fetch_add(1, SeqCst);
    if is_closed() {
        await_opening();
    }
    let result = work();
    leave();
    result
}

fn is_closed() -> bool {
    (1..STALLED).contains(&FORKS.load(SeqCst)) && CLOSER.load(Relaxed) != thread::id()
}

fn leave() {
    if INSIDE.fetch_update(SeqCst, SeqCst, |threads| threads.checked_sub(1)) == Ok(1)
        && FORKS.load(SeqCst) != 0
    {
        futex::wake(&INSIDE, i32::MAX);
    }
}

#[cold]
fn await_opening() {
    while is_closed() {
        leave();
        let ended = FORKS_ENDED.load(SeqCst);
        if !await_zero(&FORKS, |forks| forks >= STALLED || FORKS_ENDED.load(SeqCst) != ended) {
            let _ = FORKS.fetch_update(SeqCst, SeqCst, |forks| (forks != 0).then_some(forks | STALLED));
        }
        INSIDE.fetch_add(1, SeqCst);
    }
}

/// Waits until `count` is zero or `is_moot`. Returns false if that takes too long.
fn await_zero(count: &AtomicU32, is_moot: impl Fn(u32) -> bool) -> bool {
    let mut deadline = None;
    while let value @ 1.. = count.load(SeqCst)
        && !is_moot(value)
    {
        let now = process::now_ms();
        let Some(left @ 1..=PATIENCE_MS) = deadline.get_or_insert(now + PATIENCE_MS).checked_sub(now) else {
            return false;
        };
        futex::wait(count, value, Some(Duration::from_millis(left)));
    }
    true
}

/// Call this after the heap has registered its handlers: threads inside the gate may still need the heap.
pub fn install() {
    extern "C" fn close() {
        CLOSER.store(thread::id(), Relaxed);
        FORKS.fetch_add(1, SeqCst);
        await_zero(&INSIDE, |_| process::is_single_threaded());
    }
    extern "C" fn open_in_parent() {
        let _ = CLOSER.compare_exchange(thread::id(), 0, Relaxed, Relaxed);
        FORKS_ENDED.fetch_add(1, SeqCst);
        let _ = FORKS.fetch_update(SeqCst, SeqCst, |forks| Some((forks & !STALLED).saturating_sub(1)));
        if !process::is_single_threaded() {
            futex::wake(&FORKS, i32::MAX);
        }
    }
    extern "C" fn open_in_child() {
        CLOSER.store(0, Relaxed);
        [&INSIDE, &FORKS].into_iter().for_each(|count| count.store(0, SeqCst));
    }
    process::at_fork(close, open_in_parent, open_in_child);
}
