//! Sleeping on a word until another thread changes it.

use super::syscall::syscall;
use std::time::Duration;

pub use std::hint::spin_loop;
pub use std::sync::atomic::AtomicU32 as Word;

/// A lock is held for less time than two system calls take, so a waiter looks this often before it sleeps.
pub const SPINS: u32 = 100;

/// The sleep between two looks at something that wakes nobody when it changes.
pub const POLL: Duration = Duration::from_micros(50);

/// One item for each [`POLL`] in so many milliseconds.
pub fn polls_in(ms: u64) -> std::ops::Range<u64> {
    0..ms * 1000 / POLL.as_micros() as u64
}

/// Sleeps if `word` holds `expected`, until woken or for at most `timeout`. It may return early.
/// Returns false only if the time ran out.
pub fn wait(word: &Word, expected: u32, timeout: Option<Duration>) -> bool {
    let timeout = timeout
        .map(|time| libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() });
    let timeout = timeout.as_ref().map_or(0, |time| std::ptr::from_ref(time) as usize);
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: the kernel only reads the word and the timeout.
    let outcome =
        unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, operation, expected as usize, timeout]) };
    outcome != Err(super::syscall::Errno(libc::ETIMEDOUT))
}

/// Wakes up to `count` threads that sleep on `word`.
#[cold]
pub fn wake(word: &Word, count: i32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: waking touches no memory.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, operation, count as usize]) };
}

/// Sleeps for about `time`.
pub fn sleep(time: Duration) {
    wait(&Word::new(0), 0, Some(time));
}

/// Whether the four bytes at `address` are readable and other than `value`. The kernel reads them, so any
/// address will do: that of a block which is in use, protected or gone.
pub fn differs(address: usize, value: u32) -> bool {
    let (operation, elsewhere) =
        ((libc::FUTEX_CMP_REQUEUE | libc::FUTEX_PRIVATE_FLAG) as usize, Word::new(0));
    // SAFETY: this compares the word with the value, and then wakes no thread and moves none.
    let outcome = unsafe {
        syscall(libc::SYS_futex, [address, operation, 0, 0, elsewhere.as_ptr() as usize, value as usize])
    };
    outcome == Err(super::syscall::Errno(libc::EAGAIN))
}
