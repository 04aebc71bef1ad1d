//! All that depends on time. There is no thread for it: it happens when a thread's countdown runs out.
//!
//! Time passes in *periods*. Whatever is idle from the start of one to its end goes back. Every thread cache
//! is closed at the start of a period. Its owner empties it on its next call, and if none comes, whoever ends
//! the period does.

use super::cache::Cache;
use super::local::Local;
use super::slot::{Held, Stage};
use super::state::Heap;
use crate::os::thread;
use crate::tuning::{ARENA_FLOOR, QUIET_MS, TICKS_IN_ORDER};
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::fence;

/// A process that has made no call for this many periods has been idle for two of them at least.
const LONG_SLEEP: u64 = 4;

impl Heap {
    /// Starts a thread's countdown again, with a mean of at most `longest`, and returns the time.
    #[inline]
    pub fn tick(&self, local: &Local, longest: usize) -> u64 {
        let now = self.now_ms();
        local.wind_up(now.wrapping_sub(local.last_tick_ms.replace(now)) < QUIET_MS, longest);
        local.ticks.set(local.ticks.get().wrapping_add(1));
        if now.saturating_sub(self.period_start_ms.load(Relaxed)) >= self.policy().period() {
            self.end_period(local, now);
        } else if local.ticks.get().is_multiple_of(TICKS_IN_ORDER) {
            self.restore_order(local);
        }
        now
    }

    #[cold]
    fn restore_order(&self, local: &Local) {
        self.enter(local).cache().inspect(|own| own.restore_order());
    }

    /// Ends the period, if it is over and no other thread does.
    #[cold]
    pub fn end_period(&self, local: &Local, now: u64) {
        let (start, period) = (self.period_start_ms.load(Relaxed), self.policy().period());
        let elapsed = now.saturating_sub(start);
        if elapsed < period
            || self.period_start_ms.compare_exchange(start, now, Relaxed, Relaxed).is_err()
            || start == 0
        {
            return;
        }
        let visit = self.enter(local);
        visit.cache().inspect(|own| own.empty());
        self.steal_closed();
        self.close_caches();
        (0..if elapsed / LONG_SLEEP >= period { 2 } else { 1 }).for_each(|_| self.shards.age());
    }

    /// Whether enough may go idle to be worth a thread that ends periods. What threads have in their caches is not
    /// known, so with several of them, all that is in use counts.
    pub fn is_worth_purging(&self) -> bool {
        let freed: usize = self.shards.used().map(|id| self.shards.get(id).freed.load(Relaxed)).sum();
        freed >= ARENA_FLOOR || self.thread_count() > 1 && self.used() >= ARENA_FLOOR
    }

    /// Has [`Self::is_worth_purging`] count only what is freed from now on.
    pub fn forget_freed(&self) {
        self.shards.used().for_each(|id| self.shards.get(id).freed.store(0, Relaxed));
    }

    /// Visits the caches whose slots can be held. Those that have no thread are removed instead.
    fn for_each_cache(&self, mut visit: impl FnMut(&Held, Cache)) {
        let slots = self.threads.slots().filter(|slot| slot.cache.load(Relaxed) != 0);
        for held in slots
            .filter(|slot| slot.stage() != Stage::Emptied || slot.thread.load(Relaxed) == 0)
            .filter_map(|slot| slot.hold())
        {
            // SAFETY: only the holder unmaps a cache.
            match unsafe { Cache::at(held.cache.load(Relaxed)) } {
                Some(_) if held.thread.load(Acquire) == 0 => self.remove_cache(&held),
                Some(cache) => visit(&held, cache),
                None => {}
            }
        }
    }

    /// Closes the caches that are open.
    fn close_caches(&self) {
        self.for_each_cache(|held, cache| {
            if held.stage() == Stage::Open {
                cache.stacks().for_each(|id| cache.stack(id).close());
                fence(SeqCst);
                held.close(self.threads.barriers.load(SeqCst));
            }
        });
    }

    /// Empties the caches that are closed. If there are any, this takes a barrier.
    fn steal_closed(&self) {
        if !self.threads.slots().any(|slot| slot.stage() == Stage::Closed) {
            return;
        }
        let barrier = self.threads.barriers.fetch_add(1, SeqCst);
        if thread::barrier() {
            self.for_each_cache(|held, cache| {
                // Its owner may have been back, and another thread have closed it again, since the barrier began.
                if held.is_closed_for(barrier) {
                    self.sizer(cache).steal();
                    if self.policy().kept() == 0 {
                        cache.discard_arrays();
                    }
                    held.set_stage(Stage::Emptied);
                }
            });
        }
    }

    /// Empties every thread's cache, and gives back every free page. Returns whether there was any.
    pub fn trim(&self, local: &Local) -> bool {
        self.reclaim(local, false)
    }

    /// The same. If `all_addresses`, it also unmaps what would otherwise not be worth it.
    pub fn reclaim(&self, local: &Local, all_addresses: bool) -> bool {
        let before = self.shards.arena.backing.given_back();
        let visit = self.enter(local);
        if let Some(own) = visit.cache() {
            own.empty();
            own.cache.discard_arrays();
        }
        self.close_caches();
        self.steal_closed();
        self.shards.trim(all_addresses);
        self.shards.arena.backing.given_back() > before
    }
}
