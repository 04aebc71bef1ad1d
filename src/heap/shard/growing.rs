//! Finding room for a span or a large block: in the shard, then from the arena, and at worst in any shard.

use super::idle::Depth;
use super::pages::{Claim, Lack};
use super::shards::{Locked, Shards};
use crate::arena::{CHUNK, Class, Density, Loan, ShardId};
use crate::heap::huge::Verdict;
use crate::heap::request::Request;
use crate::os::futex;
use crate::strategy::MAX_SPAN;
use crate::tuning::{ALWAYS_DENSE, PATIENCE_MS};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The run that an attempt needs.
#[derive(Clone, Copy)]
pub struct Need {
    pub len: usize,
    pub align: usize,
    pub density: Density,
    pub verdict: Verdict,
}

/// Runs up to this long get chunks for several like them, or each could leave most of a chunk unused.
const BOUGHT_TOGETHER: usize = 4 * CHUNK;

impl Shards {
    /// Tries `attempt` in a shard, and again with more chunks if it lacks room.
    #[inline]
    pub fn with_room<'a, T>(
        &'a self,
        mut shard: Locked<'a>,
        need: Need,
        mut attempt: impl FnMut(&mut Locked, Density) -> Result<T, Lack>,
    ) -> Option<T> {
        let outcome = match attempt(&mut shard, need.density) {
            Ok(outcome) => {
                let (id, is_due) = (shard.site.shard, shard.state.pages.take_turnover());
                drop(shard);
                if is_due {
                    self.sweep_pages(Some(id), Depth::Aged);
                }
                outcome
            }
            Err(lack) => self.in_turn(shard, need, lack, &mut attempt)?,
        };
        self.stay_within_limit();
        Some(outcome)
    }

    /// Threads that share a shard run out of room together, and a loan for each could use up a `ulimit -v`. So one
    /// asks, and the others try again meanwhile. They do not wait long: it may be stopped, or left behind by `fork`.
    #[cold]
    fn in_turn<'a, T>(
        &'a self,
        mut shard: Locked<'a>,
        need: Need,
        mut lack: Lack,
        attempt: &mut dyn FnMut(&mut Locked, Density) -> Result<T, Lack>,
    ) -> Option<T> {
        let (id, mut polls) = (shard.site.shard, futex::polls_in(PATIENCE_MS));
        while self.get(id).is_growing.swap(true, Relaxed) && polls.next().is_some() {
            drop(shard);
            futex::sleep(futex::POLL);
            shard = self.lock(id);
            match attempt(&mut shard, need.density) {
                Ok(outcome) => return Some(outcome),
                Err(still) => lack = still,
            }
        }
        let outcome = self.with_more_room(shard, need, lack, attempt);
        self.get(id).is_growing.store(false, Relaxed);
        outcome
    }

    fn with_more_room<T>(
        &self,
        shard: Locked,
        need: Need,
        lack: Lack,
        attempt: &mut dyn FnMut(&mut Locked, Density) -> Result<T, Lack>,
    ) -> Option<T> {
        let (id, room) = (shard.site.shard, shard.site.placement.room_for(need.len, need.align));
        let ample = (4 * room).min(BOUGHT_TOGETHER).min(shard.state.pages.extent(need.density) / 4).max(room);
        let loan = self.loan_for(&shard, need, room);
        // A long run may need only a gap between this shard's chunks to be filled, or its last to be followed.
        let view = shard.site.view(need.density);
        let bridge =
            (room > MAX_SPAN).then(|| self.arena.gaps().find_map(|gap| view.bridge(gap, room))).flatten();
        let joins = |chunks: &Range<usize>| {
            chunks.start > 0 && self.arena.chunk(chunks.start - 1).owner() == view.owner
        };
        let bridge = bridge.filter(|chunks| joins(chunks) || chunks.len() * CHUNK < room);
        drop(shard);
        let lend = |len: usize, at| self.arena.lend(Loan { chunks: len.div_ceil(CHUNK), at, ..loan });
        let lend = || {
            let bridged = bridge.and_then(|chunks| lend(chunks.len() * CHUNK, Some(chunks.start)));
            bridged.or_else(|| lend(ample, None)).or_else(|| (ample > room).then(|| lend(room, None))?)
        };
        if lack == Lack::Room
            && let Some(chunks) = lend()
        {
            let mut shard = self.lock(id);
            let site = shard.site;
            shard.state.pages.adopt(site, chunks, need.density);
            if let Ok(outcome) = attempt(&mut shard, need.density) {
                return Some(outcome);
            }
        }
        let mut anywhere = self.used().flat_map(|other| [(other, Density::Dense), (other, Density::Sparse)]);
        anywhere.find_map(|(other, density): (ShardId, _)| attempt(&mut self.lock(other), density).ok())
    }

    /// Claims the pages for a span of `class`, whose first block is for `request`. Unless it `may_fill`, it gets no
    /// huge page.
    #[inline]
    pub fn allocate_span(
        &self,
        id: ShardId,
        class: Class,
        request: Request,
        may_fill: bool,
    ) -> Option<Claim> {
        let (verdict, len) = (self.get(id).evidence.verdict(request.size, request.zeroed), class.span_len());
        // As for a large block, a huge page would also make resident the pages past the request's end.
        let fills = may_fill && (request.size <= ALWAYS_DENSE || 4 * request.size >= 3 * class.size());
        let density = if verdict == Verdict::Written && fills { Density::Dense } else { Density::Sparse };
        self.note_used(id);
        self.get(id).note_taken(len);
        self.with_room(self.lock(id), Need { len, align: 1, density, verdict }, |shard, density| {
            let site = shard.site;
            let pages = &mut shard.state.pages;
            // A shard's first chunk gets no huge page, so it serves both kinds. That spares a small process a second.
            let is_first = pages.extent(Density::Dense) == CHUNK && pages.extent(Density::Sparse) == 0;
            let shared = (is_first && !self.arena.policy.grants_huge(false))
                .then(|| pages.allocate(site, Density::Dense, len, 1));
            shared.and_then(Result::ok).map_or_else(|| pages.allocate(site, density, len, 1), Ok)
        })
    }

    /// The dense chunks that have no free page and no huge one, in shards that have earned those.
    pub fn chunks_that_lack_huge_pages(&self) -> impl Iterator<Item = usize> {
        let has_grown =
            |id| self.lock(id).state.pages.grown > self.strategy.ask(|strategy| strategy.huge_after());
        let shards = self.used().filter(|&id| self.arena.policy.grants_huge(has_grown(id)));
        let shards = shards.fold(0u128, |shards, id| shards | 1 << id);
        (0..if shards == 0 { 0 } else { self.arena.space().chunks() }).filter(move |&index| {
            let (chunk, owner) = (self.arena.chunk(index), self.arena.chunk(index).owner());
            let is_full = owner.density() == Density::Dense && chunk.free.get() == 0;
            shards >> owner.shard() & 1 == 1 && is_full && !chunk.is_advised()
        })
    }

    /// What to ask of the arena for `len` more bytes.
    pub fn loan_for(&self, shard: &Locked, need: Need, len: usize) -> Loan {
        let grown = shard.state.pages.grown + len.next_multiple_of(CHUNK);
        let earned =
            need.density == Density::Dense && grown > self.strategy.ask(|strategy| strategy.huge_after());
        let huge = self.arena.policy.grants_huge(earned);
        let barely_written = need.verdict == Verdict::BarelyWritten && !huge;
        Loan { chunks: len.div_ceil(CHUNK), at: None, density: need.density, huge, barely_written }
    }
}
