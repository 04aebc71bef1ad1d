//! What the heap's hooks collect while the program runs, behind one lock.
//!
//! The lock is not held across `fork`: other libraries' handlers allocate, and wait for threads that do.
//! Instead a child that finds it taken, by a thread that the child does not have, starts its records anew.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::forks;
use crate::os::{Lock, futex, thread};
use crate::report::profile::Profile;
use crate::report::snapshot::Snapshot;

pub struct Records {
    pub peak: Option<Snapshot>,
    pub profile: Option<Profile>,
}

const NONE: Records = Records { peak: None, profile: None };

static RECORDS: Lock<Records> = Lock::new(NONE);
/// The thread that holds the lock, or zero.
static HOLDER: AtomicUsize = AtomicUsize::new(0);

/// `work` must neither allocate nor survey the heap.
pub fn with<T>(work: impl FnOnce(&mut Records) -> T) -> T {
    if forks::is_new_child() {
        after_fork_in_child();
    }
    let mut records = RECORDS.lock();
    HOLDER.store(thread::id(), Relaxed);
    let outcome = work(&mut records);
    HOLDER.store(0, Relaxed);
    outcome
}

/// Whether the caller is a signal handler that has interrupted the lock's holder.
pub fn are_interrupted() -> bool {
    HOLDER.load(Relaxed) == thread::id()
}

/// Whether the lock stays taken for half a minute. A holder that is merely slow lets go long before that.
pub fn are_stuck() -> bool {
    (0..30_000).all(|_| {
        let taken = RECORDS.is_locked();
        if taken {
            futex::sleep(Duration::from_millis(1));
        }
        taken
    })
}

pub fn after_fork_in_child() {
    if forks::end_in_child() && RECORDS.is_locked() {
        // SAFETY: this is the child's only thread. The records may be half changed, so they are not dropped.
        unsafe {
            RECORDS.data_ptr().write(NONE);
            RECORDS.force_unlock();
        }
        HOLDER.store(0, Relaxed);
    }
}
