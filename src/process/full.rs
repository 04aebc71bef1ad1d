//! This process's state for `POLYMALLOC_CHECK=full`, and the way into it.

use super::forks;
use super::instance::{heap, local};
use crate::checks::{Caller, Full, Session};
use crate::config::{self, Check};
use crate::fault::Call;
use crate::heap::Local;
use crate::host::unwind::Frame;

pub static FULL: Full = Full::new();

#[inline]
pub fn is_on() -> bool {
    config::get().check == Check::Full
}

#[inline(always)]
pub fn enter(local: &Local, call: Call) -> Session<'_> {
    FULL.enter(Caller { heap: heap(), local, call, frame: Frame::here() }, forks::is_new_child)
}

/// For `work` that may give memory back, outside any call on a block. It waits while the exit inspects the heap.
#[inline]
pub fn apart_from_inspection<T>(work: impl FnOnce() -> T) -> T {
    let _session = is_on().then(|| enter(local(), Call::Trim));
    work()
}
