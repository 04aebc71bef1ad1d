//! The count of bytes taken for use, from the arena and as mappings, and the limit on it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub struct Quota {
    /// Zero for none.
    limit: AtomicUsize,
    used: AtomicUsize,
    peak: AtomicUsize,
}

impl Quota {
    pub(super) const fn new() -> Self {
        Self { limit: AtomicUsize::new(0), used: AtomicUsize::new(0), peak: AtomicUsize::new(0) }
    }

    pub(super) fn set_limit(&self, limit: Option<usize>) {
        self.limit.store(limit.unwrap_or(0), Relaxed);
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    /// How many more bytes the limit allows.
    pub fn room(&self) -> usize {
        self.limit.load(Relaxed).wrapping_sub(1).saturating_add(1).saturating_sub(self.used())
    }

    /// Counts `len` more bytes if the limit allows them and `obtain` gets them.
    #[inline]
    pub(super) fn take<T>(&self, len: usize, obtain: impl FnOnce() -> Option<T>) -> Option<T> {
        let limit = self.limit.load(Relaxed);
        if limit != 0 {
            let add = |used: usize| used.checked_add(len).filter(|&total| total <= limit);
            self.used.fetch_update(Relaxed, Relaxed, add).ok()?;
        }
        let obtained = obtain();
        // With no limit nothing is counted ahead, or a request that the kernel refuses would pass for a peak.
        let used = match (obtained.is_some(), limit) {
            (true, 0) => self.used.fetch_add(len, Relaxed) + len,
            (true, _) => self.used(),
            (false, 0) => 0,
            (false, _) => self.used.fetch_sub(len, Relaxed) - len,
        };
        if used > self.peak() {
            self.peak.fetch_max(used, Relaxed);
        }
        obtained
    }

    #[inline]
    pub(super) fn give(&self, len: usize) {
        self.used.fetch_sub(len, Relaxed);
    }
}
