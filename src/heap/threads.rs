//! A thread's life in a heap: getting a slot, entering a slow path, and ending.

use super::cache::Cache;
use super::local::Local;
use super::sizing::Sizer;
use super::slot::{Held, Stage};
use super::state::Heap;
use crate::arena::Tag;
use crate::os::{process, thread};
use crate::tuning::FREES_BEFORE_CACHE;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

/// A thread inside a slow path. `fork` waits a while for it to leave.
pub struct Visit<'a> {
    heap: &'a Heap,
    local: &'a Local,
    /// Its slot. Without that it counts as a stray, and leaves its cache alone.
    held: Option<Held<'a>>,
}

impl<'a> Visit<'a> {
    #[inline]
    fn new(heap: &'a Heap, local: &'a Local, held: Option<Held<'a>>) -> Self {
        local.visits.set(local.visits.get().wrapping_add(1));
        if held.is_none() {
            heap.strays.fetch_add(1, SeqCst);
        }
        Self { heap, local, held }
    }

    #[inline]
    pub fn cache(&self) -> Option<Sizer<'a>> {
        self.held.as_ref().and(self.local.cache.get()).map(|cache| self.heap.sizer(cache))
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.held.take().is_none() {
            self.heap.strays.fetch_sub(1, Release);
        }
        self.local.visits.set(self.local.visits.get().wrapping_sub(1));
    }
}

impl Heap {
    /// Gives the calling thread, whose id is `thread`, a slot, unless it has ended. A thread that only frees gets one after a few.
    /// If this returns true, [`Self::detach`] should run when the thread ends.
    #[cold]
    pub fn attach(&self, local: &Local, thread: usize, is_freeing: bool) -> bool {
        if local.has_ended.get()
            || is_freeing && local.frees.replace(local.frees.get().saturating_add(1)) < FREES_BEFORE_CACHE
        {
            return false;
        }
        let visit = self.enter(local);
        let Some((slot, shard)) = self.threads.claim(thread, self.policy().shards()) else {
            return false;
        };
        if self.policy().period_ms.get().is_some_and(|period| period > 0) {
            slot.kernel_id.store(thread::known_id(), Relaxed);
        }
        local.slot.set(slot);
        local.set_forks(local.forks.get());
        local.shard.set(shard);
        local.seed(process::random(thread ^ local.last_tick_ms.get() as usize ^ self.used()));
        drop(visit);
        drop(self.enter(local));
        true
    }

    /// Takes the calling thread's slot. Whatever it allocates or frees after this goes straight to a shard.
    pub fn detach(&self, local: &Local) {
        local.has_ended.set(true);
        if local.has_slot() {
            let visit = self.enter(local);
            local.close();
            if let Some(held) = &visit.held
                && !self.threads.has_room_to_park()
            {
                self.remove_cache(held);
            }
            self.threads.release(thread::id());
            local.slot.set(std::ptr::null());
        }
    }

    #[inline]
    pub(super) fn sizer(&self, cache: Cache) -> Sizer<'_> {
        Sizer { shards: &self.shards, cache, threads: self.threads.active().max(1) }
    }

    /// Empties and unmaps the cache of a slot whose thread has gone.
    pub(super) fn remove_cache(&self, held: &Held) {
        // SAFETY: only the holder unmaps a cache.
        let Some(cache) = (unsafe { Cache::at(held.cache.load(Relaxed)) }) else { return };
        self.sizer(cache).empty();
        held.set_stage(Stage::Open);
        // Either a survey sees that the cache has gone, or we see the survey.
        held.cache.store(0, SeqCst);
        if self.threads.readers.load(SeqCst) == 0 {
            // SAFETY: nothing names it now.
            unsafe { cache.destroy() };
        } else {
            held.cache.store(cache.address(), Release);
        }
    }

    #[inline]
    pub(super) fn enter<'a>(&'a self, local: &'a Local) -> Visit<'a> {
        if self.pause.is_on() {
            self.yield_to_fork(local);
        }
        let visit = Visit::new(self, local, local.slot().and_then(|slot| slot.hold()));
        if let Some(held) =
            visit.held.as_ref().filter(|held| held.stage() != Stage::Open || local.cache.get().is_none())
        {
            self.open_cache(local, held);
        }
        visit
    }

    /// Gives a thread the cache of its slot, or a new one. One that was closed starts afresh.
    #[cold]
    fn open_cache(&self, local: &Local, held: &Held) {
        // SAFETY: only the holder unmaps a cache.
        let cache = unsafe { Cache::at(held.cache.load(Relaxed)) }.or_else(|| {
            Cache::new(self.threads.len.load(Relaxed) > 2)
                .inspect(|cache| held.cache.store(cache.address(), Release))
        });
        if held.stage() != Stage::Open {
            cache.inspect(|&cache| self.sizer(cache).empty());
            held.set_stage(Stage::Open);
        }
        local.cache.set(cache);
        local.tag.set(if cache.is_some() { Tag::new(local.shard(), 0).0.into() } else { 0 });
    }

    /// Whether any thread that has used the heap still runs. Only for a heap that has a purge period.
    pub fn has_living_thread(&self) -> bool {
        self.threads
            .slots()
            .any(|slot| slot.thread.load(Relaxed) != 0 && thread::is_alive(slot.kernel_id.load(Relaxed)))
    }

    /// In a child of `fork`, the thread has a new number.
    pub fn renumber(&self, local: &Local) {
        local.slot().inspect(|slot| slot.kernel_id.store(thread::known_id(), Relaxed));
    }
}
