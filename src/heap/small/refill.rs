//! Taking a block when none is at hand: from the owner's other spans, from another owner's, or from a new span.

use super::bitmap::free_count;
use super::locked::{Locked, Taken};
use super::owner::{Owner, to_entry};
use super::owners::SAMPLED;
use super::stacks::Guard;
use super::supply::{Supply, has_much_to_spare};
use crate::arena::{Block, Class, Density, LINE, ShardId};
use crate::heap::huge::Verdict;
use crate::heap::request::Request;
use crate::heap::shard::Need;
use crate::tuning::{ALWAYS_DENSE, BORROWED_SPANS, FETCHED_SINGLY, HOT_SIZE};
use std::sync::atomic::Ordering::Relaxed;

impl<'a> Supply<'a> {
    fn is_stacked(self, class: Class) -> bool {
        class.size() >= self.shards.strategy.stacked_from()
    }

    /// Takes a block for `owner`, and says whether it is zero. A new span comes from `shard`.
    #[inline]
    pub fn take(
        self,
        owner: &'a Owner,
        shard: ShardId,
        class: Class,
        request: Request,
    ) -> Option<(Block, bool)> {
        let (taken, _) = self.locked(owner, |locked| self.take_from(locked, class));
        let (block, is_zero) = taken.or_else(|| self.take_elsewhere(owner, shard, class, request))?;
        if request.size > ALWAYS_DENSE {
            let evidence = &self.shards.get(shard).evidence;
            // SAFETY: the block is ours.
            unsafe {
                evidence.handing_out(&self.shards.arena, block.address(), request, is_zero, class.size())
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
        let ((class, may_borrow, is_first), _) = self.locked(owner, |locked| {
            let spans = locked.class(class.bin);
            let is_hot = spans.bytes >= HOT_SIZE && owner.id == self.held;
            let class = if is_hot { self.shards.strategy.ask(|it| it.when_hot(class)) } else { class };
            spans.borrowed = spans.borrowed.saturating_add(1);
            // Borrowing needs a lock for each block. So a thread that keeps at it gets a span of its own now and then.
            let is_due = spans.borrowed as usize > BORROWED_SPANS * class.capacity();
            let is_first = spans.bytes == 0;
            // What other sizes have left empty comes first.
            locked.release_empty(class.span_len());
            (class, !is_due && owner.id != SAMPLED, is_first)
        });
        let would_grow = || self.shards.get(shard).all_idle() < class.span_len();
        if let Some(taken) = (may_borrow && would_grow()).then(|| self.borrow(owner, class)).flatten() {
            return Some(taken);
        }
        let policy = &self.shards.arena.policy;
        let verdict = self.shards.get(shard).evidence.verdict(request);
        // The first span of a size is often barely used.
        let density = if is_first { Density::Sparse } else { verdict.density(request.size, class.size()) };
        let Some(claim) = self.shards.take(shard, Need { len: class.span_len(), align: 1, density, verdict })
        else {
            let mut others = self.owners.iter().filter(|other| other.id != SAMPLED && owner.id != SAMPLED);
            return others.find_map(|other| self.locked(other, |locked| self.take_from(locked, class)).0);
        };
        // The room that the blocks leave over moves the first, by steps that keep their alignment.
        let (step, left) = (LINE.max(1 << class.size().trailing_zeros()), claim.run.len % class.size());
        let lead = if self.shards.strategy.ask(|it| it.staggers()) { claim.run.lead(step, left) } else { 0 };
        // A span that is barely written makes little memory resident, and purging for its sake would only bring faults.
        if claim.fresh > 0 && verdict == Verdict::Written {
            self.shards.arena.budget.grown.fetch_add(claim.fresh, Relaxed);
        }
        let budget = if policy.is_eager() { 0 } else { self.budget() / 2 };
        let (taken, _) = self.locked(owner, |locked| {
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
        let taken = self.if_unlocked(other, |locked| {
            has_much_to_spare(locked, class.bin).then(|| self.take_from(locked, class))?
        })?;
        if taken.is_none() {
            lender.store(0, Relaxed);
        }
        taken
    }
}
