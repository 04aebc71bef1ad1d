//! The thread that `POLYMALLOC_PURGE_MS` asks for. It ends periods when the program makes no call that would.

use super::instance::{heap, local};
use crate::config;
use crate::os::{futex, thread};
use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

/// Set once the thread has ended for want of anyone to work for.
static RETIRED: AtomicBool = AtomicBool::new(false);

pub fn is_wanted() -> bool {
    config::get().purge_ms.is_some_and(|period| period > 0)
}

/// Starts the thread. The caller has a slot. This allocates.
pub fn start() {
    RETIRED.store(false, SeqCst);
    if !thread::spawn(run) {
        RETIRED.store(true, SeqCst);
    }
}

/// In a child of `fork`, the thread has not come along.
pub fn forget() {
    RETIRED.store(true, SeqCst);
}

/// Starts the thread again if it has ended.
pub fn keep_running() {
    if RETIRED.load(SeqCst) && RETIRED.swap(false, SeqCst) {
        start();
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    let (heap, local) = (heap(), local());
    // It must never count as one of the threads that it works for.
    heap.detach(local);
    let nap = Duration::from_millis(heap.policy().period().div_ceil(4).min(1000));
    loop {
        // A process whose main thread has left by `pthread_exit` ends with its last thread: not to be us.
        while heap.has_living_thread() {
            futex::sleep(nap);
            heap.end_period(local, heap.now_ms());
        }
        RETIRED.store(true, SeqCst);
        if !heap.has_living_thread() || !RETIRED.swap(false, SeqCst) {
            return std::ptr::null_mut();
        }
    }
}
