//! A heap: its shards, and the threads that use them.

use super::cache::Cache;
use super::pause::Pause;
use super::registry::Registry;
use super::shard::Shards;
use crate::arena::{PageMap, Policy};
use crate::config::StrategyKind;
use crate::host::clock::Clock;
use crate::strategy::Chosen;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// A heap is a value. All zero is a new one, so the process's own takes no room in the library's file. It is
/// large, and touched only where it is used.
#[repr(C)]
pub struct Heap {
    pub(super) pause: Pause,
    pub(super) clock: Clock,
    /// When the current period began, or zero.
    pub(super) period_start_ms: AtomicU64,
    pub(super) threads: Registry,
    /// The threads that are in a slow path without holding a slot.
    pub(super) strays: AtomicUsize,
    pub(super) shards: Shards,
}

impl Heap {
    /// A heap that has no memory yet. [`Self::configure`] comes next.
    #[expect(clippy::new_without_default, reason = "a heap is made in a static")]
    pub const fn new() -> Self {
        Self {
            pause: Pause::new(),
            clock: Clock::new(),
            period_start_ms: AtomicU64::new(0),
            threads: Registry::new(),
            strays: AtomicUsize::new(0),
            shards: Shards::new(),
        }
    }

    /// A heap of its own for a test or a benchmark. It is too large to pass through a stack.
    pub fn boxed(strategy: StrategyKind) -> Box<Self> {
        // SAFETY: all zero is what `new` gives.
        let heap = unsafe { Box::<Self>::new_zeroed().assume_init() };
        heap.configure(strategy);
        heap
    }

    /// Sets the heap up. This makes no system call, and is done once, before any other use.
    pub fn configure(&self, strategy: StrategyKind) {
        self.shards.strategy.choose(strategy);
        self.shards.arena.configure(self.shards.strategy.ask(|strategy| strategy.placement()).geometry());
    }

    #[inline(always)]
    pub fn map(&self) -> &PageMap {
        &self.shards.arena.map
    }

    #[inline(always)]
    pub fn strategy(&self) -> &Chosen {
        &self.shards.strategy
    }

    #[inline]
    pub fn policy(&self) -> &Policy {
        &self.shards.arena.policy
    }

    /// The bytes of the pages in use and of the mappings. It runs a little ahead unless [`Policy::exact_count`] is set.
    #[inline]
    pub fn used(&self) -> usize {
        self.shards.arena.quota.used()
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.clock.now_ms()
    }

    /// How many threads have a slot.
    pub fn thread_count(&self) -> usize {
        self.threads.active()
    }
}

/// Dropping a heap unmaps all of it, with any blocks that are still live.
impl Drop for Heap {
    fn drop(&mut self) {
        // SAFETY: no thread uses a heap that is dropped.
        self.threads
            .slots()
            .filter_map(|slot| unsafe { Cache::at(slot.cache.load(Relaxed)) })
            .for_each(|cache| unsafe { cache.destroy() });
    }
}
