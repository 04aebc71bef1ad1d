//! Moving batches of small blocks out of shards and back.

use super::evidence::Verdict;
use super::growing::Need;
use super::request::Request;
use super::shard::{Locked, ORPHANED, SAMPLED, Shards};
use super::size_class::Batch;
use crate::arena::{Block, Class, Density, ShardId};
use crate::fault::{Call, Fault};
use crate::strategy::Reuse;
use crate::tuning::{ALWAYS_DENSE, DRAINING, FAR};
use std::sync::atomic::Ordering::Relaxed;

/// What a flush found.
#[derive(Clone, Copy, Default)]
pub struct Flushed {
    /// The bytes of the spans that emptied.
    pub emptied: usize,
    /// A shard that took blocks back has also lent some lately.
    pub is_busy: bool,
}

impl Shards {
    /// Takes a batch for `request`: as many blocks as `out` is long, if they are at hand.
    #[inline]
    pub(super) fn refill(
        &self,
        id: ShardId,
        class: Class,
        request: Request,
        out: &mut [Block],
    ) -> Option<Batch> {
        let evidence = &self.get(id).evidence;
        let verdict = evidence.verdict(request.size, request.zeroed);
        // As for a large block, a huge page would also make resident the pages past the request's end.
        let fills = request.size <= ALWAYS_DENSE || 4 * request.size >= 3 * class.size();
        let density = if verdict == Verdict::Written && fills { Density::Dense } else { Density::Sparse };
        let mut take = |shard: &mut Locked, density| {
            shard.state.returned = 0;
            let (spans, mut work) = shard.class(class);
            let batch = spans.refill(&mut work, density, out);
            batch.inspect(|batch| self.get(work.site.shard).note_taken((batch.others + 1) * class.size()))
        };
        self.note_used(id);
        let mut shard = self.lock(id);
        // Before it makes more memory resident, a shard fills the holes that another has to spare.
        let lender = &self.lenders[usize::from(class.bin)];
        if !shard.state.classes[usize::from(class.bin)].has_room()
            && shard.state.pages.idle < class.span_len()
            && let other @ 1.. = lender.load(Relaxed)
            && other != id
            && id != SAMPLED
        {
            drop(shard);
            shard = self.lock(other);
            if shard.state.classes[usize::from(class.bin)].has_much_to_spare(&class)
                && let Ok(batch) = take(&mut shard, None)
            {
                return Some(batch);
            }
            lender.store(0, Relaxed);
            drop(shard);
            shard = self.lock(id);
        }
        let need = Need { len: class.span_len(), align: 1, density, verdict };
        let batch = self.with_room(shard, need, |shard, density| take(shard, Some(density)))?;
        if request.size > ALWAYS_DENSE {
            let bytes = (batch.others + 1) * class.size();
            // SAFETY: the block is ours.
            unsafe {
                evidence.handing_out(
                    &self.arena,
                    batch.first.address(),
                    request.size,
                    request.zeroed,
                    batch.is_zero,
                    bytes,
                )
            };
        }
        Some(batch)
    }

    /// Returns blocks to the shards that lent them, the one freed longest ago first. This reorders `freed`.
    ///
    /// # Safety
    /// Each block was lent for this class, has its mark, and is not used again.
    #[inline]
    pub(super) unsafe fn flush(&self, class: Class, mut freed: &mut [Block]) -> Flushed {
        let (mut flushed, map) = (Flushed::default(), &self.arena.map);
        // Scattered blocks would each wait in turn for a record that is not in the CPU's cache.
        if is_scattered(freed) && class.capacity() > 1 {
            let window = map.space.window();
            freed.iter().for_each(|block| window.prefetch_record(block.address(), class.span_len()));
        }
        while let Some(first) = freed.first() {
            let id = map.entry(first.address()).map(|entry| entry.tag().shard()).filter(|&id| id != 0);
            let id = id.unwrap_or_else(|| Fault::Freed.stop(Call::Free, first.address(), Some(class.size())));
            if id == ORPHANED {
                self.bury(class, *first);
                freed = &mut freed[1..];
                continue;
            }
            let mut shard = self.lock(id);
            let (spans, mut work) = shard.class(class);
            // SAFETY: the caller says so.
            let (others, emptied) = unsafe { spans.flush(&mut work, freed) };
            let lender = &self.lenders[usize::from(class.bin)];
            if spans.has_much_to_spare(&class) && lender.load(Relaxed) == 0 && id != SAMPLED {
                lender.store(id, Relaxed);
            }
            self.get(id).note_freed((freed.len() - others) * class.size());
            shard.state.returned += (freed.len() - others) * class.size();
            flushed = Flushed {
                emptied: flushed.emptied + emptied,
                is_busy: flushed.is_busy || shard.state.returned < DRAINING / 4,
            };
            freed = &mut freed[..others];
            if emptied > 0 {
                self.settle(shard);
            }
        }
        flushed
    }

    /// Notes that an orphaned block is free, so that a second `free` shows. Its span's lists cannot be trusted.
    #[cold]
    fn bury(&self, class: Class, block: Block) {
        let (mut shard, map) = (self.lock(ORPHANED), &self.arena.map);
        if class.capacity() == 1 {
            map.retire(block.address(), &class, 1);
        } else if let Some(entry) = map.entry(block.address()) {
            let (_, work) = shard.class(class);
            _ = work.span_at(entry.span_start(block.address())).put(Reuse::Lowest, &[block]);
        }
    }
}

/// Judges some blocks by the first two.
#[inline]
pub fn is_scattered(blocks: &[Block]) -> bool {
    matches!(blocks, [one, other, ..] if one.address().abs_diff(other.address()) > FAR)
}
