//! A sweep also asks for the huge pages that chunks have missed or lost.

use super::goal::Depth;
use crate::arena::{Age, CHUNK, Density};
use crate::heap::small::State;
use crate::heap::state::Heap;
use crate::tuning::{HUGE_AFTER, WORTHWHILE};

impl Heap {
    /// Asks for a huge page in a dense chunk that has filled up without one. The kernel joins its pages in its own time.
    pub(super) fn offer_huge_page(&self, index: usize) {
        let (arena, chunk) = (&self.shards.arena, self.shards.arena.chunk(index));
        let lacks_one =
            chunk.owner().density() == Density::Dense && chunk.free.get() == 0 && !chunk.is_advised();
        let has_earned = || self.lock_chunk(index, Depth::Aged).is_some_and(|it| it.pages.grown > HUGE_AFTER);
        if lacks_one && chunk.in_spans.get() == Age::New && arena.policy.grants_huge(true) && has_earned() {
            let room = self.spans_in(index).map(|(span, _)| match span.state() {
                _ if span.purged() > 0 => CHUNK,
                State::Full => 0,
                _ => span.range(self.map()).len().min(CHUNK),
            });
            if room.sum::<usize>() < CHUNK / WORTHWHILE {
                arena.backing.offer_huge_page(arena.space(), index);
            }
        }
    }
}
