//! The lock for what all threads share, in a build that measures how long it is held.

use super::Line;
use super::lock::RawLock;
use super::syscall::syscall;
use lock_api::RawMutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub type SharedLock<T> = lock_api::Mutex<TimedLock, T>;

/// The lock, and the time at which it was taken.
pub struct TimedLock(RawLock, AtomicU64);

static HELD_NS: AtomicU64 = AtomicU64::new(0);
static TAKEN: AtomicU64 = AtomicU64::new(0);

fn now_ns() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: libc writes only `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

// SAFETY: it excludes exactly as the lock inside it does.
unsafe impl RawMutex for TimedLock {
    const INIT: Self = Self(RawLock::INIT, AtomicU64::new(0));
    type GuardMarker = lock_api::GuardSend;

    fn lock(&self) {
        self.0.lock();
        self.1.store(now_ns(), Relaxed);
    }

    fn try_lock(&self) -> bool {
        self.0.try_lock().then(|| self.1.store(now_ns(), Relaxed)).is_some()
    }

    unsafe fn unlock(&self) {
        let held = now_ns() - self.1.load(Relaxed);
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock() };
        HELD_NS.fetch_add(held, Relaxed);
        TAKEN.fetch_add(1, Relaxed);
    }
}

/// Prints how often such locks were taken, and for what share of the process's CPU time. That includes one
/// reading of the clock each time, and any time for which the holder was preempted.
pub fn print() {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel writes only `time`.
    let _ = unsafe {
        syscall(libc::SYS_clock_gettime, [libc::CLOCK_PROCESS_CPUTIME_ID as usize, &raw mut time as usize])
    };
    let share = HELD_NS.load(Relaxed) as f64 / (time.tv_sec as f64 * 1e9 + time.tv_nsec as f64);
    Line::print(format_args!(
        "shared locks taken {} times, held for {:.4} %",
        TAKEN.load(Relaxed),
        100.0 * share
    ));
}
