//! Filling and emptying a thread cache, and how much it holds: enough to make locks rare, and little enough
//! that a thread which goes to sleep keeps next to nothing from the others.
//!
//! A stack starts small, and doubles each time it runs empty or overflows, within a budget of bytes. The
//! bytes are not the whole cost, though: a cached block also keeps its span resident. So a cache shrinks
//! while a burst is being freed in no order.

use super::cache::{Cache, StackId};
use super::request::Request;
use super::shard::Shards;
use super::size_class::Batch;
use super::small::{Flushed, is_scattered};
use crate::arena::{Block, Class, ShardId};
use crate::tuning::*;

const FEWEST_BLOCKS: usize = 2;

fn batch_capacity(size: usize) -> usize {
    (BATCH >> size.ilog2()).clamp(FEWEST_BLOCKS, BATCH_BLOCKS)
}

fn cycle_capacity(size: usize) -> usize {
    (CYCLE >> size.ilog2()).clamp(*CYCLE_BLOCKS.start(), *CYCLE_BLOCKS.end())
}

/// A cache whose slot the caller holds, and what it trades with.
#[derive(Clone, Copy)]
pub struct Sizer<'a> {
    pub shards: &'a Shards,
    pub cache: Cache,
    /// How many threads have a cache; at least one.
    pub threads: usize,
}

impl Sizer<'_> {
    /// Puts a batch on the empty stack of a class, but for one block, which is for `request`.
    #[inline]
    pub fn refill(self, shard: ShardId, class: Class, request: Request) -> Option<Batch> {
        let (id, history) = (StackId::own(class.bin), self.cache.history());
        let stack = self.cache.stack(id);
        let is_wanted_again =
            history.overflowed[usize::from(class.bin)].replace(0) > 0 || stack.capacity() == 0;
        if is_wanted_again {
            self.grow(id, class.size(), cycle_capacity(class.size()));
        }
        history.scattered.set(0);
        let (wanted, bottom) = (stack.capacity().min(batch_capacity(class.size())) / 2, stack.array().start);
        if wanted <= 1 {
            let batch = self.shards.refill(shard, class, request, &mut [Block::NONE]);
            return batch.inspect(|_| self.grow(id, class.size(), batch_capacity(class.size())));
        }
        // SAFETY: the stack is empty, and we hold the slot.
        let array = unsafe { self.cache.blocks(bottom..bottom + wanted) };
        let batch = self.shards.refill(shard, class, request, array)?;
        if batch.others + 1 < wanted {
            array.copy_within(wanted - 1 - batch.others..wanted - 1, 0);
        }
        stack.set_len(batch.others);
        if batch.others + 1 == wanted && !is_wanted_again {
            self.grow(id, class.size(), batch_capacity(class.size()));
        }
        Some(batch)
    }

    /// Keeps a block whose stack is full, or returns it to its shard. Says whether a span emptied.
    ///
    /// # Safety
    /// The block is of this class, has its mark, and is not used again.
    #[inline]
    pub unsafe fn overflow(self, id: StackId, class: Class, block: Block) -> bool {
        let (history, size, capacity) = (self.cache.history(), class.size(), self.cache.stack(id).capacity());
        let count = if id.is_outbound() { capacity } else { (capacity / 2).min(BATCH_BLOCKS) };
        // SAFETY: we hold the slot.
        let is_scattered = is_scattered(unsafe { self.cache.blocks(self.cache.stack(id).held()) });
        let mut flushed = self.flush(id, class, count);
        let scattered = history.scattered.get() + if is_scattered { count * size } else { 0 };
        history.scattered.set(if flushed.is_busy { 0 } else { scattered });
        let most_blocks = self.most_blocks();
        let overflowed = &history.overflowed[usize::from(class.bin)];
        if !id.is_outbound() {
            overflowed.set(overflowed.get().saturating_add(count as u16));
        }
        if capacity > batch_capacity(size) {
            if usize::from(overflowed.get()) > cycle_capacity(size) {
                // More has been freed than any stack could keep for the next cycle.
                self.set_capacity(id, batch_capacity(size));
            }
        } else if history.capacity_blocks.get() + capacity.max(FEWEST_BLOCKS) < most_blocks {
            self.grow(
                id,
                size,
                batch_capacity(if id.is_outbound() { size * (BATCH / OUTBOUND) } else { size }),
            );
        }
        // A lone thread sees the end of its own burst coming, as spans empty. One of several may be asleep by then.
        while history.capacity_blocks.get() > most_blocks && (flushed.emptied > 0 || self.threads > 1) {
            self.cache.stacks().for_each(|id| self.halve(id));
        }
        // SAFETY: the caller gives the block up.
        unsafe {
            if !self.cache.push(id, block) {
                flushed = self.shards.flush(class, &mut [block]);
                history.scattered.set(if flushed.is_busy { 0 } else { scattered });
            }
        }
        flushed.emptied > 0
    }

    /// The blocks that the cache may have room for.
    #[inline]
    fn most_blocks(self) -> usize {
        match self.cache.history().scattered.get() {
            scattered @ DRAINING.. => {
                scattered.max(self.shards.arena.quota.used()) / BURST_PER_BLOCK / self.threads
            }
            _ => usize::MAX,
        }
    }

    /// Returns the `count` oldest blocks of a stack to their shards.
    #[inline]
    fn flush(self, id: StackId, class: Class, count: usize) -> Flushed {
        let stack = self.cache.stack(id);
        // SAFETY: we hold the slot. A stack holds marked blocks of its class, and these leave it now.
        unsafe {
            let blocks = self.cache.blocks(stack.held());
            let flushed = self.shards.flush(class, &mut blocks[..count]);
            blocks.copy_within(count.., 0);
            stack.set_len(blocks.len() - count);
            flushed
        }
    }

    /// Returns every block to its shard, and makes the cache as new. It is the caller's own, or has no owner.
    pub fn empty(self) {
        self.steal();
        self.cache.reset();
    }

    /// Empties the stacks that hold a burst. Each burst turns a part of its stack over, until neighbours on the stack
    /// lie far apart. Spans lend their blocks in order again. The order of blocks of several pages matters little.
    pub fn restore_order(self) {
        for id in self.cache.stacks() {
            let (class, stack) = (self.shards.strategy.class(id.bin()), self.cache.stack(id));
            if stack.capacity() > batch_capacity(class.size()) && class.size() <= ALWAYS_DENSE {
                self.flush(id, class, stack.held().len());
            }
        }
    }

    /// Returns every block of a closed cache to its shard.
    pub fn steal(self) {
        for id in self.cache.stacks() {
            // SAFETY: a stack holds marked blocks of its class, and its owner cannot reach these any more.
            unsafe {
                self.shards.flush(
                    self.shards.strategy.class(id.bin()),
                    self.cache.blocks(self.cache.stack(id).steal()),
                )
            };
        }
    }

    fn set_capacity(self, id: StackId, capacity: usize) {
        let (class, len) = (self.shards.strategy.class(id.bin()), self.cache.stack(id).held().len());
        if len > capacity {
            self.flush(id, class, len - capacity / 2);
        }
        self.cache.set_capacity(id, capacity, class.size());
    }

    fn halve(self, id: StackId) {
        let half = self.cache.stack(id).capacity() / 2;
        self.set_capacity(id, if half < FEWEST_BLOCKS { 0 } else { half });
    }

    /// Doubles a stack of blocks of `size`, as far as `bound` and the cache's budget allow.
    #[inline]
    fn grow(self, id: StackId, size: usize, bound: usize) {
        let (history, capacity) = (self.cache.history(), self.cache.stack(id).capacity());
        if capacity >= bound {
            return;
        }
        let wanted =
            if capacity == 0 { (FIRST_STACK >> size.ilog2()).max(FEWEST_BLOCKS) } else { 2 * capacity };
        if history.capacity_bytes.get() + (wanted - capacity) * size <= self.budget() {
            self.cache.set_capacity(id, wanted, size);
            return;
        }
        // The budget moves slowly towards the stacks that miss.
        if history.refusals.replace(history.refusals.get().wrapping_add(1)).is_multiple_of(16) {
            let others =
                self.cache.stacks().filter(|&other| other != id && self.cache.stack(other).capacity() > 0);
            let turn = history.victim.replace(history.victim.get().wrapping_add(1));
            turn.checked_rem(others.clone().count())
                .and_then(|nth| others.clone().nth(nth))
                .inspect(|&victim| self.halve(victim));
        }
    }

    /// The bytes that the cache may hold.
    fn budget(self) -> usize {
        let fair = (ALL_CACHED >> self.threads.ilog2()).clamp(LEAST_CACHED, MOST_CACHED);
        self.shards.arena.policy.limit.get().map_or(fair, |limit| fair.min(limit / CACHE_SHARE_OF_LIMIT))
    }
}
