//! A heap at the edges of its life: before it is set up, and when its code is about to be unloaded.

use super::state::Heap;
use super::thread::Local;
use crate::os::memory;

impl Heap {
    /// The length of the block at `address` if it has a mapping of its own, and otherwise zero.
    pub fn mapping_len(&self, address: usize) -> usize {
        self.shards.arena.mappings.len_of(address).unwrap_or(0)
    }

    /// Frees what [`Self::allocate_in_extremity`] gave, with as little.
    ///
    /// # Safety
    /// Nobody uses the block again.
    pub unsafe fn free_in_extremity(&self, address: usize) {
        if let Some(len) = self.shards.arena.mappings.remove(address) {
            // SAFETY: the list said that this is one whole block of ours.
            unsafe { memory::unmap(address, len) };
            self.shards.arena.quota.give(len);
        }
    }

    /// Gives back all but the live blocks, and forgets those: dropping the heap then leaves them mapped.
    ///
    /// # Safety
    /// The heap is not used again, except to drop it.
    pub unsafe fn let_go(&self, local: &Local) {
        self.reclaim(local);
        let arena = &self.shards.arena;
        arena.mappings.blocks().for_each(|block| _ = arena.mappings.remove(block.start));
        for chunk in (0..arena.space().chunks()).map(|index| arena.chunk(index)) {
            if chunk.owner() != crate::arena::Owner::NONE {
                chunk.mapped.store(false, std::sync::atomic::Ordering::Relaxed);
            }
        }
    }
}
