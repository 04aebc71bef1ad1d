//! The count of bytes in use, in the arena and as mappings, and the limit on it.
//!
//! With no limit, and nobody following the peak, shards report in steps, and keep their idle pages in the count.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

#[repr(C, align(64))]
pub struct Quota {
    used: AtomicUsize,
    pub(crate) peak: AtomicUsize,
}

impl Quota {
    pub(super) const fn new() -> Self {
        Self { used: AtomicUsize::new(0), peak: AtomicUsize::new(0) }
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    /// Counts `len` more bytes if `limit` allows them and `obtain` gets them.
    #[inline]
    pub fn take<T>(&self, len: usize, limit: Option<usize>, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
        if let Some(limit) = limit {
            let add = |used: usize| used.checked_add(len).filter(|&total| total <= limit);
            self.used.fetch_update(Relaxed, Relaxed, add).ok()?;
        }
        let obtained = obtain();
        // With no limit nothing is counted ahead, or a request that the kernel refuses would pass for a peak.
        let used = match (obtained.is_some(), limit.is_some()) {
            (true, false) => self.used.fetch_add(len, Relaxed) + len,
            (true, true) => self.used(),
            (false, false) => 0,
            (false, true) => self.used.fetch_sub(len, Relaxed) - len,
        };
        if used > self.peak() {
            self.peak.fetch_max(used, Relaxed);
        }
        obtained
    }

    #[inline]
    pub fn give(&self, len: usize) {
        self.used.fetch_sub(len, Relaxed);
    }

    /// For a child of `fork`, which has counted afresh.
    pub fn reset(&self, used: usize) {
        self.used.store(used, Relaxed);
    }
}
