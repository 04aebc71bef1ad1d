//! The slow paths of small blocks: between an owner's spans, other owners, and the pages of a shard.

use super::bitmap::{OwnerId, Tag, free_count};
use super::locked::{Locked, Taken};
use super::owner::{Owner, to_entry};
use super::owners::{COMMON, Owners, SAMPLED};
use super::span::Span;
use super::stacks::{Entry, Guard};
use crate::arena::{Bin, Block, CHUNK, Class, Density, LINE, PageMap, ShardId};
use crate::heap::request::Request;
use crate::heap::shard::Shards;
use crate::strategy::Reuse;
use crate::tuning::*;
use std::sync::atomic::Ordering::Relaxed;

/// A heap's spans, as one thread sees them.
#[derive(Clone, Copy)]
pub struct Supply<'a> {
    owners: &'a Owners,
    shards: &'a Shards,
    /// The owner that the thread holds, or zero.
    held: OwnerId,
}

impl<'a> Supply<'a> {
    /// # Safety
    /// `held` is zero, or an owner that the calling thread holds for as long as it uses the result.
    #[inline]
    pub unsafe fn new(owners: &'a Owners, shards: &'a Shards, held: OwnerId) -> Self {
        Self { owners, shards, held }
    }

    #[inline]
    fn map(self) -> &'a PageMap {
        &self.shards.arena.map
    }

    /// The bytes that one owner may keep in its stacks, and again in empty spans.
    fn budget(self) -> usize {
        let fair = (ALL_CACHED >> self.owners.held().max(1).ilog2()).clamp(LEAST_CACHED, MOST_CACHED);
        self.shards.arena.policy.limit.get().map_or(fair, |limit| fair.min(limit / CACHE_SHARE_OF_LIMIT))
    }

    /// Runs `work` under an owner's lock, and then frees the pages of the spans that it released.
    /// Also returns whether there were any.
    #[inline]
    pub fn locked<T>(self, owner: &'a Owner, work: impl FnOnce(&mut Locked<'a>) -> T) -> (T, bool) {
        // SAFETY: `new` has the caller's word for what it holds.
        let mut locked = unsafe { Locked::new(owner, self.map(), owner.id == self.held) };
        (work(&mut locked), self.finish(locked))
    }

    #[inline]
    fn finish(self, locked: Locked) -> bool {
        // SAFETY: the spans have left the page map, and their runs are ours.
        locked.finish().map(|(run, purged)| unsafe { self.shards.free_span(run, purged) }).count() > 0
    }

    /// Runs `work` on the span of the block at `address`, under its lock, unless there is none.
    #[inline]
    pub fn with_span<T>(
        self,
        address: usize,
        work: impl FnOnce(&mut Locked, Span) -> T,
    ) -> Option<(T, bool)> {
        let span = Span::around(self.map(), address)?;
        let work = |locked: &mut Locked| locked.has(span, address).then(|| work(locked, span));
        let (outcome, has_released) = self.locked(self.owners.get(span.owner())?, work);
        Some((outcome?, has_released))
    }

    /// Looks at the span in which a block has just been freed. Returns whether pages have become free.
    #[inline]
    pub fn review(self, address: usize) -> bool {
        let reviewed = self.with_span(address, |locked, span| {
            let (bin, id) = (span.bin(), locked.owner.id);
            locked.review(span);
            let lender = &self.owners.lenders[usize::from(bin)];
            if has_much_to_spare(locked, bin) && id != SAMPLED && lender.load(Relaxed) == 0 {
                lender.store(id, Relaxed);
            }
        });
        reviewed.is_some_and(|((), has_released)| has_released)
    }

    fn is_stacked(self, class: Class) -> bool {
        class.size() >= LEAST_STACKED || self.shards.strategy.ask(|it| it.reuse()) == Reuse::LastFreed
    }

    /// Takes a block from `owner`'s spans, from another owner's, or from a new span in `shard`. Also returns whether
    /// the block is zero.
    #[inline]
    pub fn take(
        self,
        owner: &'a Owner,
        shard: ShardId,
        class: Class,
        request: Request,
    ) -> Option<(Block, bool)> {
        // Spans that many threads share need not each begin a chunk.
        let shard = if owner.id == COMMON { 1 } else { shard };
        let (taken, _) = self.locked(owner, |locked| self.take_from(locked, class));
        let (block, is_zero) = taken.or_else(|| self.take_elsewhere(owner, shard, class, request))?;
        if request.size > ALWAYS_DENSE {
            let (evidence, Request { size, zeroed, .. }) = (&self.shards.get(shard).evidence, request);
            // SAFETY: the block is ours.
            unsafe {
                evidence.handing_out(&self.shards.arena, block.address(), size, zeroed, is_zero, class.size())
            };
        }
        Some((block, is_zero))
    }

    #[inline]
    fn take_from(self, locked: &mut Locked, class: Class) -> Option<(Block, bool)> {
        let (owner, bin, size) = (locked.owner, class.bin, class.size());
        locked.note_used(bin);
        if owner.id == self.held && !self.is_stacked(class) {
            return Some((locked.take_by_cursor(bin)?, false));
        }
        let with_stack = |guard: &Guard| {
            let stack = guard.stack(bin, size);
            let room = stack.ran_empty(|| self.budget());
            let taken = locked.take_shared(bin, if size >= FETCHED_SINGLY { 1 } else { room.max(1) })?;
            let Taken { span, word, bits, .. } = taken;
            let others = bits & (bits - 1);
            let rests = std::iter::successors(Some(others), |&rest| Some(rest & rest.wrapping_sub(1)));
            let indices = rests.map(|rest| 64 * word + rest.trailing_zeros() as usize);
            // SAFETY: blocks of the word have been taken.
            unsafe { span.word(64 * word) }.flip_own(others);
            stack.fill(
                free_count(others),
                indices.map(|index| to_entry(span, index, span.first() + index * size)),
            );
            Some(taken)
        };
        let taken = (owner.id == self.held).then(|| owner.stacks.rearrange(with_stack)).flatten();
        let Taken { span, word, bits, is_zero } = taken.unwrap_or_else(|| locked.take_shared(bin, 1))?;
        // SAFETY: the bit stands for a block.
        Some((unsafe { span.block(64 * word + bits.trailing_zeros() as usize) }, is_zero))
    }

    #[inline(never)]
    fn take_elsewhere(
        self,
        owner: &'a Owner,
        shard: ShardId,
        class: Class,
        request: Request,
    ) -> Option<(Block, bool)> {
        let ((class, may_borrow), _) = self.locked(owner, |locked| {
            let spans = locked.class(class.bin);
            let is_hot = spans.bytes >= HOT_SIZE && owner.id == self.held;
            let class = if is_hot { self.shards.strategy.ask(|it| it.when_hot(class)) } else { class };
            spans.borrowed = spans.borrowed.saturating_add(1);
            // Borrowing needs a lock for each block. So a thread that keeps at it gets a span of its own now and then.
            let is_due = spans.borrowed as usize > BORROWED_SPANS * class.capacity();
            // What other sizes have left empty comes first.
            locked.release_empty(class.span_len());
            (class, !is_due && owner.id != SAMPLED)
        });
        let would_grow = || self.shards.get(shard).idle.load(Relaxed) < class.span_len();
        if let Some(taken) = (may_borrow && would_grow()).then(|| self.borrow(owner, class)).flatten() {
            return Some(taken);
        }
        let Some(claim) = self.shards.allocate_span(shard, class, request) else {
            let mut others = self.owners.iter().filter(|other| other.id != SAMPLED && owner.id != SAMPLED);
            return others.find_map(|other| self.locked(other, |locked| self.take_from(locked, class)).0);
        };
        // The room that the blocks leave over moves the first, by steps that keep their alignment.
        let (step, left) = (LINE.max(1 << class.size().trailing_zeros()), claim.run.len % class.size());
        let lead = if self.shards.strategy.ask(|it| it.staggers()) { claim.run.lead(step, left) } else { 0 };
        let policy = &self.shards.arena.policy;
        let budget = if policy.is_eager() { 0 } else { self.budget().min(MOST_EMPTY) };
        let is_dense = self.shards.arena.chunk(claim.run.start / CHUNK).owner().density() == Density::Dense;
        let (taken, _) = self.locked(owner, |locked| {
            // A sparse span makes little memory resident, and purging for its sake would only bring faults.
            owner.grown.store(owner.grown.load(Relaxed) + usize::from(is_dense) * claim.run.len, Relaxed);
            // SAFETY: we have just claimed the run.
            unsafe {
                locked.add(claim.run, class, (lead, self.is_stacked(class)), claim.dirty.is_empty(), budget)
            };
            self.take_from(locked, class)
        });
        taken
    }

    /// Takes a block that another owner has to spare.
    fn borrow(self, owner: &'a Owner, class: Class) -> Option<(Block, bool)> {
        let lender = &self.owners.lenders[usize::from(class.bin)];
        let other = self.owners.get(lender.load(Relaxed)).filter(|other| other.id != owner.id)?;
        let (taken, _) = self.locked(other, |locked| {
            has_much_to_spare(locked, class.bin).then(|| self.take_from(locked, class))?
        });
        if taken.is_none() {
            lender.store(0, Relaxed);
        }
        taken
    }

    /// Frees a block whose stack was full. Returns whether pages have become free.
    ///
    /// # Safety
    /// The block at `address` is live, in a stacked `span` of the held owner, and nobody uses it again.
    pub unsafe fn spill(self, span: Span, address: usize) -> bool {
        let Some((owner, index)) = self.owners.get(self.held).zip(span.index_of(address)) else {
            return false;
        };
        let mut has_released = false;
        owner.stacks.rearrange(|guard| match guard.stack(span.bin(), span.block_size()) {
            stack if stack.depth() == 0 => _ = stack.ran_empty(|| self.budget()),
            stack => stack.make_room(|entries| {
                let (words, released) = self.unstack(entries);
                has_released = released;
                8 * words > entries.len()
            }),
        });
        // SAFETY: the block is the caller's, and so is the owner. `Tag(0)` is no owner's.
        let needs_review =
            unsafe { owner.push(span, index, address).is_some() && span.put(index, Tag(0)).is_some() };
        needs_review && self.review(address) || has_released
    }

    /// Makes blocks that are leaving a stack spare in their spans. Returns in how many steps, since
    /// neighbours whose bits are in one word go together, and whether pages have become free.
    fn unstack(self, entries: &[Entry]) -> (usize, bool) {
        let by_word = entries.chunk_by(|one, other| one.get()[1] / 64 == other.get()[1] / 64);
        by_word.fold((0, false), |(steps, has_released), neighbours| {
            let bits = neighbours.iter().fold(0, |bits, entry| bits | 1 << (entry.get()[1] % 64));
            let [address, bit] = neighbours[0].get();
            let needs_review = Span::around(self.map(), address).is_some_and(|span| {
                // SAFETY: the entry names a block's bit. The blocks keep their span until they are put.
                let word = unsafe { span.word(bit - 8 * span.own_bitmap()) };
                word.flip_own(bits);
                word.put_shared(bits)
            });
            (steps + 1, needs_review && self.review(address) || has_released)
        })
    }

    /// Takes over whatever a thread that did not come along into a child of `fork` had of an owner.
    ///
    /// # Safety
    /// This is a new child, and none of its threads is inside a slow path. Unless `is_running`, no other thread of
    /// it holds the owner.
    pub unsafe fn inherit(self, owner: &'a Owner, is_running: bool) {
        owner.stacks.inherit(is_running);
        if owner.is_locked() || owner.purging.load(Relaxed) > 0 {
            let (map, granule) = (self.map(), 1 << self.map().granule_shift());
            let spans = (0..map.space.chunks() * CHUNK).step_by(granule).filter_map(|offset| {
                let span = Span::around(map, map.space.address(offset))?;
                (span.owner() == owner.id && span.run(map).start == offset).then_some(span)
            });
            // SAFETY: whoever was changing it did not come along.
            self.finish(unsafe { Locked::recover(owner, map, !is_running, spans) });
        }
    }

    /// Has an owner keep nothing back: no empty span, and no block on a stack. Its current spans and the stacks that are
    /// not guarded stay, unless the caller holds it.
    pub fn flush(self, owner: &'a Owner) {
        let spill = |entries: &[Entry]| _ = self.unstack(entries);
        owner.stacks.rearrange(|guard| {
            if owner.id == self.held {
                guard.clear(owner.bins(), spill)
            } else {
                guard.steal(owner.bins(), spill)
            }
        });
        self.locked(owner, |locked| {
            owner.bins().for_each(|bin| locked.leave_current(bin));
            locked.release_empty(usize::MAX);
            (locked.lists.allowance, locked.lists.released) = (locked.lists.allowance / 2, 0);
        });
    }
}

/// Whether other owners should take blocks from here rather than grow.
#[inline]
fn has_much_to_spare(locked: &mut Locked, bin: Bin) -> bool {
    let spans = locked.class(bin);
    spans.best().is_some_and(|span| {
        spans.listed as usize * span.capacity() * span.block_size() > spans.bytes / 16 + WORTH_BORROWING
    })
}
