//! A check that a heap's page map, records, caches and counts all tell the same story.

use super::cache::Cache;
use super::local::Local;
use super::request::Kind;
use super::shard::ORPHANED;
use super::state::Heap;
use super::survey::{Extent, ExtentKind};
use crate::arena::{Block, CHUNK, PAGE, Run, bytes_in, pages_under};
use std::sync::atomic::Ordering::Relaxed;

/// An invariant that does not hold, and an address or a count that shows it.
pub type Broken = (&'static str, usize);

fn expect(holds: bool, what: &'static str, witness: usize) -> Result<(), Broken> {
    if holds { Ok(()) } else { Err((what, witness)) }
}

impl Heap {
    /// Returns the first invariant that does not hold. No other thread may use the heap meanwhile.
    pub fn verify(&self) -> Result<(), Broken> {
        let (mut result, mut in_use, mut counted_to, mut mapped) = (Ok(()), 0, 0, 0);
        self.survey(&mut |extent| match extent.kind {
            ExtentKind::Free { .. } => {}
            ExtentKind::Mapping => mapped += extent.len,
            ExtentKind::Span { .. } | ExtentKind::Large => {
                let end = (extent.offset + extent.len).next_multiple_of(PAGE);
                in_use += end - counted_to.max(extent.offset / PAGE * PAGE);
                counted_to = end;
                result = result.and(self.verify_extent(extent));
            }
        });
        result?;
        let (arena, mut reported) = (&self.shards.arena, mapped);
        for id in self.shards.used() {
            let shard = self.shards.lock(id);
            let chunks = (0..arena.space().chunks())
                .map(|index| arena.chunk(index))
                .filter(|chunk| chunk.owner().shard() == id);
            let (taken, idle) = chunks.fold((0, 0), |sums, chunk| {
                (sums.0 + bytes_in(!chunk.free.get()), sums.1 + bytes_in(chunk.idle()))
            });
            let pages = &shard.state.pages;
            expect(
                (taken, idle) == (pages.in_use, pages.idle),
                "a shard's counts agree with its chunks",
                id.into(),
            )?;
            (in_use, reported) =
                (in_use.wrapping_sub(taken - shard.state.recent.bytes()), reported + pages.reported());
        }
        let has_orphans =
            (0..arena.space().chunks()).any(|index| arena.chunk(index).owner().shard() == ORPHANED);
        expect(has_orphans || in_use == 0, "the pages in use are those that hold blocks", in_use)?;
        expect(
            has_orphans || reported == self.used(),
            "the quota counts the shards and the mappings",
            reported,
        )?;
        // SAFETY: no other thread uses the heap.
        self.threads
            .slots()
            .filter_map(|slot| unsafe { Cache::at(slot.cache.load(Relaxed)) })
            .try_for_each(|cache| self.verify_cache(cache))
    }

    fn verify_extent(&self, extent: Extent) -> Result<(), Broken> {
        let (arena, start) = (&self.shards.arena, extent.address);
        let run = Run { start: extent.offset, len: extent.len };
        let owner = arena.chunk(run.start / CHUNK).owner();
        for (index, chunk) in run.chunks().map(|index| (index, arena.chunk(index))) {
            let pages = pages_under(&run.within(index));
            let is_taken =
                chunk.owner() == owner && chunk.free.get() & pages == 0 && chunk.dirty.get() & pages == pages;
            expect(is_taken, "blocks lie in dirty pages that one shard has in use", start)?;
        }
        let ExtentKind::Span { bin, capacity: 2.., lent, holes, .. } = extent.kind else { return Ok(()) };
        let (class, mut shard) = (self.strategy().class(bin), self.shards.lock(owner.shard()));
        let span = shard.class(class).1.span(run.start);
        expect(lent > 0, "an empty span has gone back", start)?;
        expect(
            (0..class.capacity()).filter(|&index| !span.is_free(index)).count() == lent,
            "a span's count agrees with its bitmap",
            start,
        )?;
        for (index, block) in (0..span.touched()).map(|index| (index, span.blocks.get(index))) {
            let entry =
                self.map().entry(block.address()).filter(|entry| entry.span_start(block.address()) == start);
            let is_named = entry.is_some_and(|entry| {
                entry.tag().shard() == owner.shard() && entry.starts_block(block.address()) == (holes == 0)
            });
            expect(is_named, "the page map names each block, unless its span has holes", block.address())?;
            // SAFETY: the span is mapped.
            let is_marked = || unsafe { self.map().marker().is_on(block) };
            expect(
                holes > 0 || !span.is_free(index) || is_marked(),
                "a free block has its mark",
                block.address(),
            )?;
        }
        Ok(())
    }

    fn verify_cache(&self, cache: Cache) -> Result<(), Broken> {
        let local = Local::new();
        cache.stacks().try_for_each(|id| {
            // SAFETY: no other thread uses the heap.
            unsafe { cache.blocks(cache.stack(id).held()) }.iter().try_for_each(|block: &Block| {
                let found = self.starting_at(&local, block.address()).filter(|found| self.is_marked(found));
                let is_lent = found.is_some_and(|found| matches!(found.kind, Kind::Small { tag, .. } if tag.bin() == id.bin() && self.span_holds(&local, tag.bin(), block.address()) == Some(false)));
                expect(is_lent, "a cache holds marked blocks that were lent for its size", block.address())
            })
        })
    }
}
