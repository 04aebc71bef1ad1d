//! Freeing, when the fast path could not.

use super::cache::StackId;
use super::local::Local;
use super::request::{Found, Kind};
use super::shard::SAMPLED;
use super::state::Heap;
use crate::arena::{Block, Run, Tag};
use crate::fault::{Call, Fault};

impl Found {
    /// Whether the block may have come from [`Heap::allocate_apart`].
    #[inline]
    pub fn is_apart(&self) -> bool {
        !matches!(self.kind, Kind::Small { tag, .. } if tag.shard() != SAMPLED)
    }
}

impl Heap {
    /// # Safety
    /// The block is live, and nobody uses it again.
    #[inline]
    pub unsafe fn free(&self, local: &Local, found: Found) {
        // SAFETY: the caller gives the block up.
        let was_live = unsafe {
            match found.kind {
                Kind::Small { tag, hidden } => {
                    self.map().marker().put_on(found.block);
                    // A survivor in a span that has holes would only keep the span from emptying.
                    if hidden || !local.push(tag, found.block) {
                        self.overflow(local, tag, found.block, !hidden);
                    }
                    return;
                }
                Kind::Large => {
                    self.forget_advice(found.start()..found.end());
                    let _visit = self.enter(local);
                    self.shards.free_large(self.run_of(&found))
                }
                Kind::Mapped => {
                    let _visit = self.enter(local);
                    self.shards.free_mapped(local.shard(), found.block)
                }
            }
        };
        if !was_live {
            Fault::Freed.stop(Call::Free, found.start(), Some(found.len));
        }
        local.hasten();
    }

    /// The next block at these addresses must not go missing in a child of `fork`.
    #[inline]
    pub(super) fn forget_advice(&self, addresses: std::ops::Range<usize>) {
        if self.policy().fork_advice.get().is_some() {
            crate::os::memory::inherit_again(addresses);
        }
    }

    #[inline]
    pub(super) fn run_of(&self, found: &Found) -> Run {
        Run { start: self.shards.arena.space().offset(found.start()), len: found.len }
    }

    /// Finds a place for a small block that [`Local::push`] has refused: in the cache if `may_cache`.
    ///
    /// # Safety
    /// The block's span has this tag. The block has its mark, and is not used again.
    #[inline]
    pub unsafe fn overflow(&self, local: &Local, tag: Tag, block: Block, may_cache: bool) {
        let (class, visit) = (self.strategy().class(tag.bin()), self.enter(local));
        let id =
            if tag.shard() == local.shard() { StackId::own(class.bin) } else { StackId::outbound(class.bin) };
        // SAFETY: the caller gives the block up.
        let emptied = unsafe {
            match visit.cache().filter(|_| may_cache && tag.shard() < SAMPLED) {
                // The cache may be new to the thread, or have been emptied just now.
                Some(own) => !own.cache.push(id, block) && own.overflow(id, class, block),
                None => self.shards.flush(class, &mut [block]).emptied > 0,
            }
        };
        if emptied {
            local.hasten();
        }
    }
}
