//! A shard: some chunks and the state of their pages, behind one lock.

use super::pages::{Pages, Site};
use super::recent::Recent;
use crate::arena::{Arena, ShardId};
use crate::heap::huge::Evidence;
use crate::os::Lock;
use crate::os::lock::Guard;
use crate::strategy::Chosen;
use crate::tuning::SHARDS;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

/// The shard of what a child of `fork` found half changed. Its blocks stay valid, and its pages are not used again.
pub const ORPHANED: ShardId = SHARDS as ShardId + 1;

#[repr(C)]
pub struct State {
    pub pages: Pages,
    pub recent: Recent,
}

#[repr(C, align(64))]
pub struct Shard {
    pub evidence: Evidence,
    /// The idle bytes as they were when the lock was last released.
    pub idle: AtomicUsize,
    /// The bytes that have been freed here, less those taken since. Threads race for it, and it only guides a choice.
    pub freed: AtomicUsize,
    /// A thread is getting chunks for it. This too only guides a choice.
    pub is_growing: AtomicBool,
    pub state: Lock<State>,
}

impl Shard {
    #[inline]
    pub fn note_freed(&self, len: usize) {
        self.freed.store(self.freed.load(Relaxed) + len, Relaxed);
    }

    #[inline]
    pub fn note_taken(&self, len: usize) {
        self.freed.store(self.freed.load(Relaxed).saturating_sub(len), Relaxed);
    }
}

/// A shard whose lock is held. Nothing that may call the kernel takes one of these.
pub struct Locked<'a> {
    pub site: Site<'a>,
    pub state: Guard<'a, State>,
    shards: &'a Shards,
}

impl Locked<'_> {
    /// Frees the pages of the large blocks that have been kept whole.
    pub fn drop_recent(&mut self) {
        while let Some(run) = self.state.recent.take_any() {
            self.state.pages.free(self.site, run);
        }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        self.shards.get(self.site.shard).idle.store(self.state.pages.idle, Relaxed);
    }
}

/// The shards of one heap, with the arena and the strategy that they share.
#[repr(C)]
pub struct Shards {
    pub strategy: Chosen,
    /// The highest shard that has had a chunk.
    highest: AtomicU8,
    /// Very large blocks up to this size come from the arena, for the rest of this period and the next.
    pub reused: [AtomicUsize; 2],
    pub arena: Arena,
    all: [Shard; ORPHANED as usize],
}

impl Shards {
    pub const fn new() -> Self {
        Self {
            arena: Arena::new(),
            strategy: Chosen::new(),
            highest: AtomicU8::new(0),
            reused: [const { AtomicUsize::new(0) }; _],
            all: [const {
                Shard {
                    evidence: Evidence::new(),
                    idle: AtomicUsize::new(0),
                    freed: AtomicUsize::new(0),
                    is_growing: AtomicBool::new(false),
                    state: Lock::new(State { pages: Pages::new(), recent: Recent::NEW }),
                }
            }; _],
        }
    }

    #[inline]
    pub fn get(&self, shard: ShardId) -> &Shard {
        &self.all[usize::from(shard) - 1]
    }

    #[inline]
    pub fn lock(&self, shard: ShardId) -> Locked<'_> {
        let site =
            Site { arena: &self.arena, placement: self.strategy.ask(|strategy| strategy.placement()), shard };
        Locked { site, state: self.get(shard).state.lock(), shards: self }
    }

    /// Notes that a shard is about to be used, so that [`Self::used`] lists it.
    #[inline]
    pub fn note_used(&self, shard: ShardId) {
        if self.highest.load(Relaxed) < shard {
            self.highest.fetch_max(shard, std::sync::atomic::Ordering::SeqCst);
        }
    }

    /// The shards that have been used. The memory of the others has never been touched.
    pub fn used(&self) -> impl Iterator<Item = ShardId> + use<> {
        1..=self.highest.load(Relaxed)
    }
}
