//! Whether a `fork` is under way: from our first handler to our last, in the parent or in the child.

use crate::os::{process, thread};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

static UNDER_WAY: AtomicUsize = AtomicUsize::new(0);
/// The process that began them, or zero if it had one thread.
static PARENT: AtomicUsize = AtomicUsize::new(0);

pub fn begin() {
    PARENT.store(if process::is_single_threaded() { 0 } else { process::id() }, SeqCst);
    UNDER_WAY.fetch_add(1, SeqCst);
}

pub fn end_in_parent() {
    // A signal handler may have forked in the middle of this fork, and this may be its child.
    let _ = UNDER_WAY.fetch_update(SeqCst, SeqCst, |forks| forks.checked_sub(1));
}

/// Returns false if this child has been here before.
pub fn end_in_child() -> bool {
    UNDER_WAY.swap(0, SeqCst) > 0
}

#[inline]
pub fn are_under_way() -> bool {
    UNDER_WAY.load(SeqCst) > 0
}

/// Whether this is a child that has left threads behind, and our handler is yet to run. Those that were registered
/// before ours run before it.
pub fn is_new_child() -> bool {
    are_under_way() && matches!(PARENT.load(SeqCst), parent @ 1.. if thread::was_forked_from(parent))
}
