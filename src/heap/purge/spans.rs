//! A purge's part in the spans of one chunk.
//!
//! Outside a cursor's span, free bits only ever appear. So a span that is off its lists keeps its free pages free,
//! whatever its owner's thread does meanwhile, and the kernel is called with no lock held.

use super::batch::{Batch, Piece, spare_runs};
use super::goal::Depth;
use crate::arena::{Age, CHUNK, PageMap, Run};
use crate::heap::small::{Locked, Span, State, Supply};
use crate::heap::state::Heap;
use crate::os::memory;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes of the whole kernel pages in which a span has no live block, and that have not gone back yet.
fn unpurged(map: &PageMap, span: Span) -> usize {
    let live = (span.capacity() - span.bitmaps().spare_count()) * span.block_size();
    if span.range(map).len() < live + span.purged() + memory::page_size() {
        return 0;
    }
    spare_runs(map, span).map(|run| run.len).sum::<usize>().saturating_sub(span.purged())
}

impl Heap {
    /// The spans that start in a chunk. With no lock, any may have gone by the time it is given.
    pub(super) fn spans_in(&self, index: usize) -> impl Iterator<Item = (Span, usize)> {
        let (map, granule) = (self.map(), 1 << self.map().granule_shift());
        let mut rest = map.space.range(Run::of_chunks(index..index + 1));
        std::iter::from_fn(move || {
            let is_first =
                |at: usize| Span::around(map, at).filter(|span| span.first().wrapping_sub(at) < granule);
            let (span, at) = rest.clone().step_by(granule).find_map(|at| Some((is_first(at)?, at)))?;
            rest.start = span.range(map).end.max(at + granule);
            Some((span, at))
        })
    }

    /// Visits the spans of a chunk that have room, each under its lock. Returns whether it could visit all.
    fn visit_spans(
        &self,
        supply: Supply,
        (index, depth): (usize, Depth),
        mut visit: impl FnMut(&mut Locked, Span) -> bool,
    ) -> bool {
        let has_room = |span: Span| matches!(span.state(), State::Partial | State::Aged | State::Purged);
        self.spans_in(index).filter(|&(span, _)| has_room(span)).all(|(span, address)| {
            let Some(owner) = self.threads.owners.get(span.owner()) else { return true };
            let work =
                |locked: &mut Locked| !(locked.has(span, address) && has_room(span)) || visit(locked, span);
            match depth {
                Depth::All => supply.locked(owner, work).0,
                _ => supply.if_unlocked(owner, work) == Some(true),
            }
        })
    }

    /// The bytes that have aged in the spans of a chunk, counted until there are `enough`.
    pub(super) fn aged_in_spans(&self, supply: Supply, index: usize, enough: usize) -> usize {
        let mut bytes = 0;
        self.visit_spans(supply, (index, Depth::Aged), |_, span| {
            bytes += if span.state() == State::Partial { 0 } else { unpurged(self.map(), span) };
            bytes < enough
        });
        bytes
    }

    /// Ages the spans of a chunk. If it `may_purge`, it moves those that have pages to give from their lists to the batch.
    pub(super) fn take_spans(
        &self,
        supply: Supply,
        (index, depth): (usize, Depth),
        may_purge: bool,
        batch: &mut Batch,
    ) {
        let (map, age) = (self.map(), &self.shards.arena.chunk(index).in_spans);
        // A span's last pages are not worth the next chunk's huge page.
        let spares_next = depth == Depth::Aged && self.shards.arena.chunk(index + 1).huge.load(Relaxed);
        let had = age.get();
        age.clear();
        let is_done = self.visit_spans(supply, (index, depth), |locked, span| {
            let is_young = span.state() == State::Partial && depth == Depth::Aged;
            if !self.list_as_aged(locked, span) {
                return true;
            }
            if is_young || !may_purge || spares_next && span.run(map).chunks().len() > 1 {
                age.raise(if is_young { Age::Aged } else { Age::Left });
                return true;
            }
            let more @ 1.. = unpurged(map, span) else { return true };
            locked.owner.purging.fetch_add(1, Relaxed);
            locked.set_state(span, State::Purging);
            batch.add(Piece { run: span.run(map), span: Some((span, more)) }, spare_runs(map, span).count())
        });
        if !is_done {
            age.raise(had.max(Age::New));
        }
    }

    /// Returns false if the span has no live block, and has gone instead.
    fn list_as_aged(&self, locked: &mut Locked, span: Span) -> bool {
        // From here on, blocks that are freed bring a sweep back.
        span.bitmaps().set_unknown();
        let is_empty = span.bitmaps().spare_count() == span.capacity();
        if is_empty {
            locked.release(span);
        } else if span.state() != State::Aged {
            locked.set_state(span, State::Aged);
        }
        !is_empty
    }

    /// Ends the purge of a span, of which so many bytes have `gone`. If its lock is held, the next sweep lists it.
    pub(super) fn put_span_back(&self, supply: Supply, span: Span, gone: usize) {
        let (map, address, owner) = (self.map(), span.first(), self.threads.owners.get(span.owner()));
        let age = &self.shards.arena.chunk(map.space.offset(address) / CHUNK).in_spans;
        span.set_purged(span.purged() + gone);
        span.set_state(State::Purged);
        let list = |locked: &mut Locked| {
            let is_ours = locked.has(span, address) && span.state() == State::Purged;
            is_ours && self.list_as_aged(locked, span) && unpurged(map, span) > 0
        };
        age.raise(match owner.and_then(|owner| supply.if_unlocked(owner, list)) {
            None => Age::Unlisted,
            Some(true) if gone > 0 => Age::New,
            Some(true) => Age::Left,
            Some(false) => Age::Nothing,
        });
        owner.inspect(|owner| _ = owner.purging.fetch_sub(1, Relaxed));
    }
}
