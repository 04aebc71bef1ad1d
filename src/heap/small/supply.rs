//! A heap's spans as one thread sees them, and the way to their locks.

use super::bitmap::OwnerId;
use super::locked::Locked;
use super::owner::Owner;
use super::owners::{Owners, SAMPLED};
use super::span::Span;
use crate::arena::{Bin, PageMap, Run};
use crate::heap::shard::{Return, Shards};
use crate::tuning::{ALL_CACHED, CACHE_SHARE_OF_LIMIT, SHARD_STEP};
use std::sync::atomic::Ordering::Relaxed;

#[derive(Clone, Copy)]
pub struct Supply<'a> {
    pub(super) owners: &'a Owners,
    pub(super) shards: &'a Shards,
    /// The owner that the thread holds, or zero.
    pub(super) held: OwnerId,
}

impl<'a> Supply<'a> {
    /// # Safety
    /// `held` is zero, or an owner that the calling thread holds for as long as it uses the result.
    #[inline]
    pub unsafe fn new(owners: &'a Owners, shards: &'a Shards, held: OwnerId) -> Self {
        Self { owners, shards, held }
    }

    #[inline]
    pub(super) fn map(self) -> &'a PageMap {
        &self.shards.arena.map
    }

    /// The bytes that one owner may keep in its stacks. It may keep half as much in empty spans.
    pub fn budget(self) -> usize {
        let fair = ALL_CACHED >> self.owners.held().clamp(4, 128).ilog2();
        self.shards.arena.policy.limit.get().map_or(fair, |limit| fair.min(limit / CACHE_SHARE_OF_LIMIT))
    }

    /// Runs `work` under an owner's lock, and then frees the pages of the spans that it released.
    /// Also returns the last of those.
    #[inline]
    pub fn locked<T>(self, owner: &'a Owner, work: impl FnOnce(&mut Locked<'a>) -> T) -> (T, Option<Run>) {
        // SAFETY: `new` has the caller's word for what it holds.
        let mut locked = unsafe { Locked::new(owner, self.map(), owner.id == self.held) };
        (work(&mut locked), self.finish(locked))
    }

    /// The same for work that is not worth a wait.
    pub fn if_unlocked<T>(self, owner: &'a Owner, work: impl FnOnce(&mut Locked<'a>) -> T) -> Option<T> {
        // SAFETY: `new` has the caller's word for what it holds.
        let mut locked = unsafe { Locked::soon(owner, self.map(), owner.id == self.held) }?;
        Some((work(&mut locked), self.finish(locked)).0)
    }

    #[inline]
    pub(super) fn finish(self, locked: Locked) -> Option<Run> {
        if locked.regrown > 0 {
            self.shards.arena.budget.grown.fetch_add(locked.regrown, Relaxed);
        }
        locked.finish().fold(None, |_, span| {
            let run = span.run(self.map());
            if span.purged() > 0 {
                self.shards.arena.budget.abandoned.fetch_add(run.len, Relaxed);
            }
            // SAFETY: the span has left the page map, and its run is ours.
            unsafe { self.shards.give(run, Return::Freed) };
            Some(run)
        })
    }

    /// Runs `work` on the span of the block at `address`, under its lock, unless there is none.
    #[inline]
    pub fn with_span<T>(
        self,
        address: usize,
        work: impl FnOnce(&mut Locked, Span) -> T,
    ) -> Option<(T, Option<Run>)> {
        let span = Span::around(self.map(), address)?;
        let work = |locked: &mut Locked| locked.has(span, address).then(|| work(locked, span));
        let (outcome, freed) = self.locked(self.owners.get(span.owner())?, work);
        Some((outcome?, freed))
    }

    /// Looks at the span in which a block has just been freed. Returns pages that have become free.
    #[inline]
    pub fn review(self, address: usize) -> Option<Run> {
        let reviewed = self.with_span(address, |locked, span| {
            let (bin, id) = (span.bin(), locked.owner.id);
            locked.review(span);
            let lender = &self.owners.lenders[usize::from(bin)];
            if has_much_to_spare(locked, bin) && id != SAMPLED && lender.load(Relaxed) == 0 {
                lender.store(id, Relaxed);
            }
        });
        reviewed?.1
    }
}

/// Whether other owners should take blocks from here rather than grow.
#[inline]
pub(super) fn has_much_to_spare(locked: &mut Locked, bin: Bin) -> bool {
    let spans = locked.class(bin);
    spans.best().is_some_and(|span| {
        spans.listed as usize * span.capacity() * span.block_size() > spans.bytes / 16 + SHARD_STEP
    })
}
