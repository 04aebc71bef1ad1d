//! What `os::futex` promises, and no more. A thread that nobody wakes fails the test as a deadlock.

use crate::execution::EXECUTION;
use loom::thread;
use standard::sync::atomic::Ordering::Relaxed;
use standard::time::Duration;

pub use crate::atomic::AtomicU32 as Word;
pub use polymalloc::os::futex::POLL;

pub const SPINS: u32 = 1;

pub fn spin_loop() {}

/// The newest value, as the kernel sees it. Loom switches threads only before such an access, so what
/// follows it is one step with it.
fn newest(word: &Word) -> u32 {
    word.fetch_add(0, Relaxed)
}

/// A timeout passes at once: other threads may run for any time before the caller's next step.
pub fn wait(word: &Word, expected: u32, timeout: Option<Duration>) -> bool {
    if newest(word) == expected && timeout.is_none() {
        let sleeper = (word.address(), thread::current());
        EXECUTION.with_borrow_mut(|execution| execution.sleepers.push(sleeper));
        thread::park();
    }
    timeout.is_none()
}

pub fn sleep(_: Duration) {
    thread::yield_now();
}

pub fn wake(word: &Word, count: i32) {
    newest(word);
    let woken: Vec<_> = EXECUTION.with_borrow_mut(|execution| {
        execution
            .sleepers
            .extract_if(.., |sleeper| sleeper.0 == word.address())
            .take(count as usize)
            .collect()
    });
    woken.iter().for_each(|(_, thread)| thread.unpark());
}
