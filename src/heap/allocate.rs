//! Allocating, when the fast path could not: a small block, a large one, or one with a mapping of its own.

use super::local::Local;
use super::request::Request;
use super::shard::{SAMPLED, Shards};
use super::size_class::Batch;
use super::state::Heap;
use crate::arena::{Block, Class};
use crate::strategy::Placement;

impl Heap {
    /// Allocates a block. If memory is short it gives back all that it can, and tries again.
    #[inline]
    pub fn allocate(&self, local: &Local, request: Request) -> Option<Block> {
        self.attempt(local, request).or_else(|| self.allocate_at_any_cost(local, request))
    }

    #[cold]
    fn allocate_at_any_cost(&self, local: &Local, request: Request) -> Option<Block> {
        self.shards.may_ever_fit(request).then_some(())?;
        self.reclaim(local, true);
        // A chunk takes more addresses than one block does.
        self.attempt(local, request).or_else(|| self.shards.map_alone(request, false))
    }

    #[inline]
    fn attempt(&self, local: &Local, request: Request) -> Option<Block> {
        // A buddy tree hands out its smallest hole, which never has a free buddy to grow into.
        let grows = request.grows && self.strategy().ask(|strategy| strategy.placement()) != Placement::Buddy;
        let Some(class) = self.strategy().class_for(request.size, request.align).filter(|_| !grows) else {
            return self.allocate_large(local, request);
        };
        if let Some(first) = local.cache.get().and_then(|cache| cache.pop(class.bin)) {
            return Some(hand_out(Batch { first, is_zero: false, others: 0 }, request));
        }
        self.refill(local, class, request).map(|batch| hand_out(batch, request))
    }

    #[inline]
    fn refill(&self, local: &Local, class: Class, request: Request) -> Option<Batch> {
        let had_cache = local.cache.get().is_some();
        let visit = self.enter(local);
        match visit.cache() {
            // A cache that the thread has only just been given may have blocks.
            Some(own) => match (!had_cache).then(|| own.cache.pop(class.bin)).flatten() {
                Some(first) => Some(Batch { first, is_zero: false, others: 0 }),
                None => own.refill(local.shard(), class, request),
            },
            None => self.shards.refill(local.shard(), class, request, &mut [Block::NONE]),
        }
    }

    #[inline(never)]
    fn allocate_large(&self, local: &Local, request: Request) -> Option<Block> {
        if request.size > isize::MAX as usize {
            return None;
        }
        let (_visit, shards) = (self.enter(local), &self.shards);
        shards.get(local.shard()).evidence.look_before(&shards.arena, request.size, request.zeroed);
        if !Shards::fits_arena(request) || shards.prefers_mapping(local.shard(), request) {
            return shards.allocate_mapped(local.shard(), request);
        }
        shards.allocate_large(local.shard(), request)
    }

    /// Allocates a block whose `free` will take the slow path, and for which [`super::Found::is_apart`] holds.
    pub fn allocate_apart(&self, local: &Local, request: Request) -> Option<Block> {
        let Some(class) = self.strategy().class_for(request.size, request.align) else {
            return self.allocate(local, request);
        };
        let _visit = self.enter(local);
        self.shards.refill(SAMPLED, class, request, &mut [Block::NONE]).map(|batch| hand_out(batch, request))
    }

    /// Allocates with no lock at all, for a thread that may hold one: a mapping for each block.
    #[cold]
    pub fn allocate_in_extremity(&self, request: Request) -> Option<Block> {
        self.shards.map_alone(request, false)
    }
}

#[inline]
fn hand_out(batch: Batch, request: Request) -> Block {
    if request.zeroed && !batch.is_zero {
        // SAFETY: the block is ours, and at least this long.
        unsafe { batch.first.as_ptr().write_bytes(0, request.size) };
    }
    batch.first
}
