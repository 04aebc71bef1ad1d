//! Returning what an owner keeps back: when a stack is full, when a period ends, and when `fork` has left it behind.

use super::bitmap::Tag;
use super::locked::Locked;
use super::owner::Owner;
use super::span::Span;
use super::stacks::Entry;
use super::supply::Supply;
use crate::arena::{CHUNK, PAGE, Run};
use crate::os::{memory, process};
use crate::tuning::FETCHED_SINGLY;
use std::sync::atomic::Ordering::Relaxed;

impl<'a> Supply<'a> {
    /// Frees a block whose stack was full. Returns pages that have become free.
    ///
    /// # Safety
    /// The block at `address` is live, in a stacked `span` of the held owner, and nobody uses it again.
    pub unsafe fn spill(self, span: Span, address: usize) -> Option<Run> {
        let (owner, index) = self.owners.get(self.held).zip(span.index_of(address))?;
        let mut freed = None;
        owner.stacks.rearrange(|guard| match guard.stack(span.bin(), span.block_size()) {
            stack if stack.depth() == 0 => _ = stack.ran_empty(|| self.budget()),
            stack => stack.make_room(|entries| {
                let (words, released) = self.unstack(entries);
                freed = released;
                8 * words > entries.len()
            }),
        });
        // SAFETY: the block is the caller's, and so is the owner. `Tag(0)` is no owner's.
        let needs_review = unsafe {
            owner.push(span.bin(), span, index, address).is_some() && span.put(index, Tag(0)).is_some()
        };
        needs_review.then(|| self.review(address)).flatten().or(freed)
    }

    /// Makes blocks that are leaving a stack spare in their spans. Returns in how many steps, since
    /// neighbours whose bits are in one word go together, and pages that have become free.
    fn unstack(self, entries: &[Entry]) -> (usize, Option<Run>) {
        let by_word = entries.chunk_by(|one, other| one.get()[1] / 64 == other.get()[1] / 64);
        by_word.fold((0, None), |(steps, freed), neighbours| {
            let bits = neighbours.iter().fold(0, |bits, entry| bits | 1 << (entry.get()[1] % 64));
            let [address, bit] = neighbours[0].get();
            let needs_review = Span::around(self.map(), address).is_some_and(|span| {
                // SAFETY: the entry names a block's bit. The blocks keep their span until they are put.
                let word = unsafe { span.word(bit - 8 * span.own_bitmap()) };
                word.flip_own(bits);
                word.put_shared(bits)
            });
            (steps + 1, needs_review.then(|| self.review(address)).flatten().or(freed))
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
    /// not guarded stay, unless the caller holds it. It stops between two stacks unless it `may_go_on`.
    pub fn flush(self, owner: &'a Owner, may_go_on: &dyn Fn() -> bool) {
        let spill = |entries: &[Entry]| _ = self.unstack(entries);
        owner.stacks.rearrange(|guard| {
            if owner.id != self.held && process::is_single_threaded() {
                // Two threads are here, and libc knows of one. So the other takes no guard.
                return;
            }
            let in_use = owner.bins().filter(|&bin| owner.stacks.len(bin) > 0);
            guard.steal(in_use.take_while(|_| may_go_on()), spill);
            if (owner.id == self.held || guard.are_all_guarded(owner.bins())) && may_go_on() {
                let entries = guard.clear(owner.bins(), spill);
                if entries.len() > PAGE && self.shards.arena.policy.kept() == 0 {
                    // SAFETY: no stack has these entries now, and none gets any while we have the guard.
                    unsafe { memory::discard(entries) };
                }
            }
        });
        let release = |locked: &mut Locked| {
            owner.bins().for_each(|bin| locked.leave_current(bin));
            locked.release_empty(usize::MAX);
            (locked.lists.allowance, locked.lists.released) = (locked.lists.allowance / 2, 0);
        };
        if (owner.id == self.held || owner.empty() > 0) && may_go_on() {
            self.if_unlocked(owner, release);
        }
    }

    /// About how many written bytes a flush of an owner would free. Small blocks on a stack may only have been fetched.
    pub fn kept_by(self, owner: &Owner) -> usize {
        let size = |bin| Some(self.shards.strategy.class(bin).size()).filter(|&size| size >= FETCHED_SINGLY);
        let on_stack = |bin| owner.stacks.len(bin) * size(bin).unwrap_or(0);
        owner.bins().map(on_stack).sum::<usize>() + owner.empty()
    }
}
