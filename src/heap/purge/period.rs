//! All that depends on time. There is no thread for it: it happens when a thread's countdown runs out.
//!
//! Time passes in *periods*. Whatever is idle from the start of one to its end goes back.

use crate::heap::shard::Depth;
use crate::heap::small::{Owner, Supply};
use crate::heap::state::Heap;
use crate::heap::thread::Local;
use crate::tuning::{ARENA_FLOOR, LEAST_TURNOVER};
use std::sync::atomic::Ordering::Relaxed;

/// A process that has made no call for this many periods has been idle for two of them at least.
const LONG_SLEEP: u64 = 4;

impl Heap {
    /// Starts a thread's countdown again, with a mean of at most `longest`, and returns the time.
    #[inline]
    pub fn tick(&self, local: &Local, longest: usize) -> u64 {
        let (now, start) = (self.now_ms(), self.period_start_ms.load(Relaxed));
        let last = local.tick(now, longest);
        if now.saturating_sub(start) >= self.policy().period() {
            self.end_period(local, now);
        } else if let Some(own) = local.held()
            && (last < start || own.grown.load(Relaxed) > LEAST_TURNOVER)
        {
            self.tend_own(local, own, last < start);
        }
        now
    }

    /// Does what only an owner's own thread can, or what its growth calls for.
    #[cold]
    fn tend_own(&self, local: &Local, own: &Owner, is_new_period: bool) {
        let (_visit, supply) = (self.enter(local), self.supply(local));
        if is_new_period {
            supply.flush(own);
        } else {
            self.purge_passed_over(supply, own);
        }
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
        let _visit = self.enter(local);
        for _ in 0..if elapsed / LONG_SLEEP >= period { 2 } else { 1 } {
            self.purge_owners(local, Depth::Aged);
            self.shards.age();
        }
        self.offer_huge_pages(self.supply(local));
    }

    /// Has every owner keep nothing back, and gives back free pages inside their spans.
    fn purge_owners(&self, local: &Local, depth: Depth) {
        let owners = &self.threads.owners;
        for owner in owners.iter() {
            if owners.hold(owner.id) {
                // SAFETY: we hold it until we vacate it.
                unsafe { Supply::new(owners, &self.shards, owner.id) }.flush(owner);
                owners.vacate(owner.id);
            } else {
                self.supply(local).flush(owner);
            }
            self.purge_spans(self.supply(local), owner, depth);
        }
    }

    /// Whether enough may go idle to be worth a thread that ends periods. What threads have on their stacks is not
    /// known, so with several of them, all that is in use counts.
    pub fn is_worth_purging(&self) -> bool {
        let freed: usize = self.counts_of_freed().map(|freed| freed.load(Relaxed)).sum();
        freed >= ARENA_FLOOR || self.thread_count() > 1 && self.used() >= ARENA_FLOOR
    }

    /// Has [`Self::is_worth_purging`] count only what is freed from now on.
    pub fn forget_freed(&self) {
        self.counts_of_freed().for_each(|freed| freed.store(0, Relaxed));
    }

    fn counts_of_freed(&self) -> impl Iterator<Item = &std::sync::atomic::AtomicUsize> {
        let in_shards = self.shards.used().map(|id| &self.shards.get(id).freed);
        in_shards.chain(self.threads.owners.iter().map(|owner| &owner.freed))
    }

    /// Gives back every free page, but for those of other threads' current spans. Returns whether there was any.
    pub fn trim(&self, local: &Local) -> bool {
        self.reclaim(local, false)
    }

    /// The same. If `all_addresses`, it also unmaps what would otherwise not be worth it.
    pub fn reclaim(&self, local: &Local, all_addresses: bool) -> bool {
        let (before, _visit) = (self.shards.arena.backing.given_back(), self.enter(local));
        self.purge_owners(local, Depth::All);
        self.shards.trim(all_addresses);
        self.shards.arena.backing.given_back() > before
    }
}
