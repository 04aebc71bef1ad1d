//! The free pages inside spans: giving them back, and asking for huge pages where there are hardly any.
//!
//! Outside a cursor's span, free bits only ever appear. So a span that is off its lists keeps its free pages free,
//! whatever its owner's thread does meanwhile, and the kernel is called with no lock held.

use crate::arena::{Bin, CHUNK, Run};
use crate::heap::shard::Depth;
use crate::heap::small::{Locked, Owner, Span, State, Supply};
use crate::heap::state::Heap;
use crate::os::memory;
use crate::strategy::BINS;
use crate::structures::runs::runs_of;
use crate::tuning::{FILLED, LEAST_TURNOVER, SHARD_FLOOR, TURNOVER_SHARE, WORTH_SPLITTING};
use std::sync::atomic::Ordering::Relaxed;

impl Heap {
    /// Purges the spans of an owner that has grown much without using their room.
    pub(super) fn purge_passed_over(&self, supply: Supply, owner: &Owner) {
        let (is_due, _) = supply.locked(owner, |locked| {
            let lists = &mut *locked.lists;
            lists.grown += owner.grown.swap(0, Relaxed);
            lists.grown > lists.bytes / TURNOVER_SHARE && std::mem::take(&mut lists.grown) > 0
        });
        if is_due {
            self.purge_spans(supply, owner, Depth::PassedOver);
        }
    }

    /// Gives back the free pages in those of an owner's spans that are worth it.
    pub(super) fn purge_spans(&self, supply: Supply, owner: &Owner, depth: Depth) {
        let (bins, _) = supply.locked(owner, |locked| self.bins_to_purge(locked, depth));
        for bin in owner.bins().filter(|&bin| bins[usize::from(bin) / 64] >> (bin % 64) & 1 == 1) {
            // Other threads may keep putting spans on the list.
            let (listed, _) = supply.locked(owner, |locked| locked.class(bin).listed);
            let _ = (0..listed).try_for_each(|_| self.purge_first(supply, owner, bin));
        }
    }

    /// A bit for each bin whose spans are worth purging.
    fn bins_to_purge(&self, locked: &mut Locked, depth: Depth) -> [u64; BINS.div_ceil(64)] {
        let (mut bins, mut unneeded) = ([0; _], 0);
        for bin in locked.owner.bins() {
            let spans = locked.class(bin);
            let free = if depth == Depth::All { spans.listed as usize } else { spans.end_period() };
            if free > 0 && (depth == Depth::All || free * (WORTH_SPLITTING + 1) > spans.bytes) {
                bins[usize::from(bin) / 64] |= 1 << (bin % 64);
                unneeded += free;
            }
        }
        let floor = if depth == Depth::Aged { SHARD_FLOOR } else { 2 * LEAST_TURNOVER };
        let least = (locked.lists.bytes / WORTH_SPLITTING).max(floor).max(self.policy().kept());
        if depth == Depth::All || unneeded > least { bins } else { [0; _] }
    }

    /// Purges the first span of a size that has had blocks freed, if there is one.
    fn purge_first(&self, supply: Supply, owner: &Owner, bin: Bin) -> Option<()> {
        let (map, page) = (self.map(), memory::page_size());
        let (chosen, _) = supply.locked(owner, |locked| {
            let span = locked.class(bin).first(State::Partial)?;
            // From here on, a block that is freed brings the span back to the list.
            span.bitmaps().set_unknown();
            let spare = span.bitmaps().spare_count();
            let pages = span.spare_pages(memory::whole_pages(span.range(map)));
            let more = (pages.count_ones() as usize * page).saturating_sub(span.purged());
            if spare == span.capacity() {
                locked.release(span);
            } else {
                span.set_purged(span.purged() + more);
                locked.set_state(span, if more > 0 { State::Purging } else { State::Purged });
            }
            Some((spare < span.capacity() && more > 0).then_some((span, spare, pages, more)))
        });
        let Some((span, spare, pages, more)) = chosen? else { return Some(()) };
        let first = map.space.offset(memory::whole_pages(span.range(map)).start);
        self.shards.count_huge_pages(span.run(map));
        for pages in runs_of(pages.into()) {
            // SAFETY: no block there is live, and a span that is being purged hands none out.
            unsafe {
                self.shards.discard_in_use(Run { start: first + pages.start * page, len: pages.len() * page })
            };
        }
        self.shards.arena.backing.count_given_back(more);
        supply.locked(owner, |locked| {
            span.bitmaps().set_unknown();
            locked.set_state(span, State::Purged);
            if span.bitmaps().spare_count() != spare {
                locked.review(span);
            }
        });
        Some(())
    }

    /// Asks again for huge pages in the dense chunks that have filled up without one. The kernel joins their pages
    /// in its own time.
    pub(super) fn offer_huge_pages(&self, supply: Supply) {
        let space = self.shards.arena.space();
        for index in self.shards.chunks_that_lack_huge_pages() {
            let (addresses, mut room) = (space.range(Run::of_chunks(index..index + 1)), 0);
            let mut at = addresses.start;
            while at < addresses.end && room < CHUNK / FILLED {
                let look = |_: &mut Locked, span: Span| {
                    let free = span.bitmaps().spare_count() * span.block_size();
                    (if span.purged() > 0 { CHUNK } else { free }, span.range(self.map()).end)
                };
                let next = at + (1 << self.map().granule_shift());
                let ((free, end), _) = supply.with_span(at, look).unwrap_or(((0, next), false));
                (room, at) = (room + free, end);
            }
            if room < CHUNK / FILLED {
                self.shards.arena.backing.offer_huge_page(space, index);
            }
        }
    }
}
