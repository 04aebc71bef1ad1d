//! The thread that `POLYMALLOC_PURGE_MS` asks for. It sweeps, so that the program's threads need not.
//!
//! A second thread keeps a process from `unshare`, `setns` and some changes of user. So a process or a child gets it
//! only once it has memory worth giving back, which a launcher never has.

use super::instance::{HEAP, heap, local};
use super::threads::attached;
use super::{forks, full};
use crate::heap::Local;
use crate::host::reentry;
use crate::os::{futex, process, thread};
use crate::{config, fault};
use std::ffi::c_void;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

/// The time from which the thread may be started. Zero if it is running, or is not wanted.
static AWAITED_FROM_MS: AtomicU64 = AtomicU64::new(0);
const AT_ONCE: u64 = 1;
/// What is left of the memory that a parent had freed.
static INHERITED: AtomicUsize = AtomicUsize::new(0);
/// How long after the kernel has refused a thread.
const RETRY_MS: u64 = 1000;

pub fn is_wanted() -> bool {
    config::get().purge_ms.is_some_and(|period| period > 0)
}

/// For a new process, or a new child of `fork`. What its parent has freed is no reason for a thread.
#[inline]
pub fn allow() {
    if is_wanted() {
        attached(false).renumber();
        HEAP.set_purge_thread(false);
        INHERITED.store(HEAP.freed(), Relaxed);
        AWAITED_FROM_MS.store(AT_ONCE, SeqCst);
    }
}

/// Starts the thread if it is time. This may allocate.
#[inline]
pub fn consider(local: &Local, is_freeing: bool) {
    if let from @ 1.. = AWAITED_FROM_MS.load(Relaxed) {
        start_if_due(local, is_freeing, from);
    }
}

/// The program did not ask for a thread at this moment, so there are places where none may start.
#[cold]
#[inline(never)]
fn start_if_due(local: &Local, is_freeing: bool, from_ms: u64) {
    if HEAP.is_worth_purging(INHERITED.fetch_min(HEAP.freed(), Relaxed))
        && from_ms.wrapping_sub(HEAP.now_ms()) > RETRY_MS
        && local.has_slot()
        && !local.is_inside()
        && !fault::is_stopping()
        && !forks::are_under_way()
        && !thread::is_borrowed()
        && process::keeping_errno(|| reentry::may_start_a_thread(is_freeing))
        && AWAITED_FROM_MS.swap(0, SeqCst) != 0
        && !thread::spawn(run)
    {
        AWAITED_FROM_MS.store(HEAP.now_ms() + RETRY_MS, SeqCst);
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    let (heap, local) = (heap(), local());
    // It must never count as one of the threads that it works for.
    full::apart_from_inspection(|| heap.detach(local));
    let nap = Duration::from_millis(heap.policy().period().div_ceil(4).min(1000));
    loop {
        // A process whose main thread has left by `pthread_exit` ends with its last thread: not to be us.
        heap.set_purge_thread(true);
        while heap.has_living_thread() {
            futex::sleep(nap);
            full::apart_from_inspection(|| heap.end_period(local, heap.now_ms()));
        }
        heap.set_purge_thread(false);
        AWAITED_FROM_MS.store(AT_ONCE, SeqCst);
        if !heap.has_living_thread() || AWAITED_FROM_MS.swap(0, SeqCst) == 0 {
            return std::ptr::null_mut();
        }
    }
}
