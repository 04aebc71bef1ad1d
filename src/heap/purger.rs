//! The thread that `POLYMALLOC_PURGE_MS` asks for.

use super::{ARENA, lifecycle, threads};
use crate::config;
use crate::os::{futex, thread};
use std::ffi::c_void;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Set once the thread has ended for want of anyone to work for.
static RETIRED: AtomicBool = AtomicBool::new(false);

/// Starts the thread, if the settings ask for one. This allocates.
pub fn start() {
    if config::get().purge_ms.is_some_and(|period| period > 0) {
        RETIRED.store(false, Relaxed);
        threads::cache_to_allocate();
        if !thread::spawn(run) {
            RETIRED.store(true, Relaxed);
        }
    }
}

/// Starts the thread again if it has ended.
pub fn keep_running() {
    if RETIRED.load(Relaxed) && RETIRED.swap(false, Relaxed) {
        start();
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    let period = config::get().purge_ms;
    let nap = Duration::from_millis(period.unwrap_or(0).div_ceil(4).min(1000));
    // A process whose main thread has left by `pthread_exit` ends with its last thread: not to be us.
    while threads::active() > 0 {
        futex::sleep(nap);
        if let Some(pass) = lifecycle::enter() {
            threads::evict_parked(&pass, 0);
            ARENA.decay(period);
        }
    }
    RETIRED.store(true, Relaxed);
    std::ptr::null_mut()
}
