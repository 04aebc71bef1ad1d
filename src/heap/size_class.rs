//! The spans of one size in one shard.
//!
//! Spans that have a free block are on a list. A new span is cut when the lists are empty, and a span returns to
//! the free pages the moment its last block comes back.

use super::pages::{Lack, Pages, Site};
use super::span::{Span, mark_new};
use crate::arena::{Block, Class, Density, Listed, Run, SpanId, mark};
use crate::fault::{Call, Fault};
use crate::strategy::Reuse;
use crate::tuning::{ALWAYS_DENSE, FEW_NEW, WORTH_BORROWING};
use std::sync::atomic::Ordering::Relaxed;

/// What a size class works with, under its shard's lock.
pub struct Work<'a> {
    pub site: Site<'a>,
    pub reuse: Reuse,
    pub class: Class,
    pub pages: &'a mut Pages,
}

impl<'a> Work<'a> {
    /// The span at `offset`. The caller knows that it is one of ours, and keeps one view of it at a time.
    #[inline]
    pub fn span(&self, offset: usize) -> Span<'a> {
        // SAFETY: offsets come from our lists and from the page map, and we hold the shard's lock.
        unsafe { Span::at(&self.site.arena.space().addresses(offset), offset, self.class) }
    }

    /// The same for the span that starts at `address`.
    #[inline]
    pub fn span_at(&self, address: usize) -> Span<'a> {
        self.span(self.site.arena.space().offset(address))
    }
}

/// What a refill gave.
#[derive(Clone, Copy)]
pub struct Batch {
    /// For the request that asked. It has no mark.
    pub first: Block,
    /// That block has never been written.
    pub is_zero: bool,
    /// How many more lie at the end of the caller's array, with their marks.
    pub others: usize,
}

pub struct SizeClass {
    partial: SpanId,
    swept: SpanId,
    /// The blocks of all spans, and those of them that are lent. The counts only guide choices, so they may wrap.
    owned: u32,
    lent: u32,
    /// The fewest that were free in this period: nobody needed them.
    least_free: u32,
}

impl SizeClass {
    pub const NEW: Self =
        Self { partial: SpanId::NONE, swept: SpanId::NONE, owned: 0, lent: 0, least_free: 0 };

    #[inline]
    pub fn free_blocks(&self) -> usize {
        self.owned.wrapping_sub(self.lent) as usize
    }

    pub fn lent_blocks(&self) -> usize {
        self.lent as usize
    }

    pub fn is_used(&self) -> bool {
        self.owned != 0
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.partial != SpanId::NONE || self.swept != SpanId::NONE
    }

    /// Whether another shard should take blocks from here rather than grow.
    #[inline]
    pub fn has_much_to_spare(&self, class: &Class) -> bool {
        self.free_blocks().saturating_sub(self.lent as usize / 32) * class.size()
            > WORTH_BORROWING + class.span_len()
    }

    /// Ends the period, and returns how many blocks were free throughout.
    pub fn end_period(&mut self) -> usize {
        let free = self.free_blocks() as u32;
        std::mem::replace(&mut self.least_free, free).min(free) as usize
    }

    #[inline]
    fn list(&mut self, listed: Listed) -> Option<&mut SpanId> {
        match listed {
            Listed::Partial => Some(&mut self.partial),
            Listed::Swept => Some(&mut self.swept),
            Listed::Full | Listed::Sweeping => None,
        }
    }

    /// Takes a span off its list, and puts it first on another. The first span's `previous` is left stale, to
    /// spare a cache miss each time a span fills.
    #[inline]
    pub fn relist(&mut self, work: &Work, span: &mut Span, to: Listed) {
        let (id, previous, next) = (SpanId::at(span.run.start), span.record.previous, span.record.next);
        match self.list(span.record.listed) {
            Some(first) if *first == id => *first = next,
            Some(_) => {
                previous.offset().inspect(|&previous| work.span(previous).record.next = next);
                next.offset().inspect(|&next| work.span(next).record.previous = previous);
            }
            None => {}
        }
        span.record.listed = to;
        if let Some(first) = self.list(to) {
            span.record.next = std::mem::replace(first, id);
            span.record.next.offset().inspect(|&next| work.span(next).record.previous = id);
        }
    }

    /// The first span that has had a block back since it was last swept.
    pub fn first_partial<'a>(&self, work: &Work<'a>) -> Option<Span<'a>> {
        self.partial.offset().map(|offset| work.span(offset))
    }

    /// Takes a batch, the best block first. New spans are cut only if `density` says where.
    #[inline]
    pub fn refill(
        &mut self,
        work: &mut Work,
        density: Option<Density>,
        out: &mut [Block],
    ) -> Result<Batch, Lack> {
        let (class, marker, wanted) = (work.class, work.site.arena.map.marker(), out.len());
        // New blocks make memory resident, so a class that has lent few is sparing with them.
        let (mut rest, mut new_left) = (&mut *out, (self.lent as usize / 8).max(class.index(FEW_NEW)).max(1));
        let mut lack = Lack::Room;
        while !rest.is_empty() && new_left > 0 {
            let is_first = rest.len() == wanted;
            let mut span = match self.next_span(work, density, is_first) {
                Ok(Source::Span(span)) => span,
                Ok(Source::Alone(block, is_zero)) => {
                    new_left -= 1;
                    if is_zero && class.size() > ALWAYS_DENSE && is_first {
                        return Ok(Batch { first: block, is_zero, others: 0 });
                    }
                    // SAFETY: the block is new.
                    unsafe { marker.put_on(block) };
                    let slot;
                    (rest, slot) = rest.split_at_mut(rest.len() - 1);
                    slot[0] = block;
                    continue;
                }
                Err(cause) => {
                    lack = cause;
                    break;
                }
            };
            let (returned, new);
            (rest, returned) = rest.split_at_mut(rest.len().saturating_sub(span.touched() - span.lent()));
            span.take_returned(work.reuse, returned);
            let mut count = rest.len().min(new_left).min(class.capacity() - span.touched());
            // A mark would make resident the first page of a block that may be written only at its end.
            let spares_pages = span.record.is_clean && class.size() > ALWAYS_DENSE;
            let untouched = spares_pages && is_first && returned.is_empty();
            if spares_pages {
                (count, new_left) = (usize::from(untouched), 0);
            }
            (rest, new) = rest.split_at_mut(rest.len() - count);
            new_left = new_left.saturating_sub(count);
            let first_new = span.touched();
            if count > 0 {
                let indices = span.take_new(count);
                if !untouched {
                    // SAFETY: these blocks of our span have never been lent.
                    unsafe { mark_new(span.blocks, first_new, marker, new) };
                }
                work.site.arena.map.announce(span.blocks.start, work.site.shard, &class, indices);
            }
            self.lent = self.lent.wrapping_add((returned.len() + count) as u32);
            if span.lent() == class.capacity() {
                self.relist(work, &mut span, Listed::Full);
            }
            if untouched {
                return Ok(Batch { first: span.blocks.get(first_new), is_zero: true, others: 0 });
            }
        }
        let others = (wanted - rest.len()).checked_sub(1).ok_or(lack)?;
        self.least_free = self.least_free.min(self.free_blocks() as u32);
        // SAFETY: the block is being handed out.
        unsafe { mark::erase(out[wanted - 1]) };
        Ok(Batch { first: out[wanted - 1], is_zero: false, others })
    }

    /// The span to take from next. Only the `first` block of a batch is worth new memory for a span of large blocks.
    #[inline]
    fn next_span<'a>(
        &mut self,
        work: &mut Work<'a>,
        density: Option<Density>,
        first: bool,
    ) -> Result<Source<'a>, Lack> {
        let (class, map) = (work.class, &work.site.arena.map);
        if let Some(offset) = self.partial.offset().or(self.swept.offset()) {
            let mut span = work.span(offset);
            if span.record.holes > 0 {
                if !first {
                    return Err(Lack::Room);
                }
                span.restore(work.reuse, map.marker());
                map.set_hidden(span.blocks.start, &class, span.touched(), false);
            }
            if span.record.listed == Listed::Swept {
                self.relist(work, &mut span, Listed::Partial);
            }
            return Ok(Source::Span(span));
        }
        let density = density.filter(|_| {
            first || class.size() <= ALWAYS_DENSE || class.capacity() == 1 && work.pages.idle > 0
        });
        let density = density.ok_or(Lack::Room)?;
        let claim = work.pages.allocate(work.site, density, class.span_len(), 1)?;
        // A sparse span makes little memory resident, and sweeping for its sake would only bring faults.
        if density == Density::Dense {
            work.pages.spans_cut += claim.run.len;
        }
        if class.capacity() == 1 {
            let start = map.space.address(claim.run.start);
            map.announce(start, work.site.shard, &class, 0..1);
            // SAFETY: the span is one block.
            return Ok(Source::Alone(unsafe { Block::at(start) }, claim.dirty.is_empty()));
        }
        let mut span = work.span(claim.run.start);
        let is_huge = claim.run.chunks().any(|index| work.site.arena.chunk(index).huge.load(Relaxed));
        span.begin(claim.dirty.is_empty(), is_huge);
        self.owned = self.owned.wrapping_add(class.capacity() as u32);
        self.relist(work, &mut span, Listed::Partial);
        Ok(Source::Span(span))
    }

    /// Takes back those of `freed` that are this shard's, the one freed longest ago first. The others move to
    /// the start of `freed`. Returns their number, and the bytes of the spans that emptied.
    ///
    /// # Safety
    /// Each block was lent for this class, has its mark, and is not used again.
    #[inline]
    pub unsafe fn flush(&mut self, work: &mut Work, freed: &mut [Block]) -> (usize, usize) {
        let (class, map) = (work.class, &work.site.arena.map);
        let twice =
            |block: Block| -> ! { Fault::Freed.stop(Call::Free, block.address(), Some(class.size())) };
        let (mut at, mut others, mut emptied) = (0, 0, 0);
        while let Some(&block) = freed.get(at) {
            let entry = map.entry(block.address()).filter(|entry| entry.tag().bin() == class.bin);
            let entry = entry.unwrap_or_else(|| twice(block));
            if entry.tag().shard() != work.site.shard {
                freed[others] = block;
                (at, others) = (at + 1, others + 1);
                continue;
            }
            let run =
                Run { start: map.space.offset(entry.span_start(block.address())), len: class.span_len() };
            if class.capacity() == 1 {
                map.retire(block.address(), &class, 1);
                work.pages.free(work.site, run);
                (at, emptied) = (at + 1, emptied + run.len);
                continue;
            }
            let mut span = work.span(run.start);
            let count = span.put(work.reuse, &freed[at..]).unwrap_or_else(|block| twice(block));
            (at, self.lent) = (at + count, self.lent.wrapping_sub(count as u32));
            match span.record.listed {
                Listed::Sweeping => {}
                _ if span.lent() == 0 => emptied += self.release(work, span),
                Listed::Partial if work.reuse == Reuse::Lowest => {}
                _ => self.relist(work, &mut span, Listed::Partial),
            }
        }
        (others, emptied)
    }

    /// Returns an empty span to the free pages, and says how long it was.
    #[inline]
    pub fn release(&mut self, work: &mut Work, mut span: Span) -> usize {
        self.relist(work, &mut span, Listed::Full);
        work.site.arena.map.retire(span.blocks.start, &work.class, span.touched());
        work.pages.free(work.site, span.run);
        work.pages.holes_released += span.record.holes as usize;
        self.owned = self.owned.wrapping_sub(work.class.capacity() as u32);
        span.run.len
    }
}

enum Source<'a> {
    Span(Span<'a>),
    /// A span of one block, which needs no record; and whether it is zero.
    Alone(Block, bool),
}
