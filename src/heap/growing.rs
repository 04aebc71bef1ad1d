//! Finding room for a span or a large block: in the shard, then from the arena, and at worst in any shard.

use super::evidence::Verdict;
use super::pages::Lack;
use super::shard::{Locked, SAMPLED, Shards};
use crate::arena::{CHUNK, Density, Loan, Run, ShardId};
use crate::strategy::MAX_SPAN;
use crate::tuning::FILLED;
use std::ops::Range;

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
    pub(super) fn with_room<T>(
        &self,
        mut shard: Locked,
        need: Need,
        mut attempt: impl FnMut(&mut Locked, Density) -> Result<T, Lack>,
    ) -> Option<T> {
        let outcome = match attempt(&mut shard, need.density) {
            Ok(outcome) => {
                let (id, due) = (shard.site.shard, shard.state.pages.take_turnover());
                drop(shard);
                if due != [false; 2] {
                    self.age_holes(id, due);
                }
                outcome
            }
            Err(lack) => self.with_more_room(shard, need, lack, &mut attempt)?,
        };
        self.stay_within_limit();
        Some(outcome)
    }

    #[cold]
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
        let mut anywhere = self
            .used()
            .filter(|&other| (other == SAMPLED) == (id == SAMPLED))
            .flat_map(|other| [(other, Density::Dense), (other, Density::Sparse)]);
        anywhere.find_map(|(other, density): (ShardId, _)| attempt(&mut self.lock(other), density).ok())
    }

    /// Asks again for huge pages in the dense chunks that have filled up without one. The kernel joins their pages
    /// in its own time.
    pub(super) fn offer_huge_pages(&self) {
        let space = self.arena.space();
        let shards = self.used().filter(|&id| id != SAMPLED && self.is_filled(&self.lock(id)));
        let shards = shards.fold(0u128, |shards, id| shards | 1 << id);
        for index in (0..space.chunks()).filter(|_| shards != 0) {
            let (chunk, owner) = (space.chunk(index), space.chunk(index).owner());
            if shards >> owner.shard() & 1 == 1
                && owner.density() == Density::Dense
                && chunk.free.get() == 0
                && !chunk.is_advised()
                && !self.arena.map.has_holes(space.range(Run::of_chunks(index..index + 1)))
            {
                self.arena.backing.offer_huge_page(space, index);
            }
        }
    }

    /// Whether a shard has earned huge pages, and its spans have little room that those would make resident.
    fn is_filled(&self, shard: &Locked) -> bool {
        let classes = (0..).zip(&shard.state.classes).filter(|(_, spans)| spans.is_used());
        let free: usize =
            classes.map(|(bin, spans)| spans.free_blocks() * self.strategy.class(bin).size()).sum();
        let has_grown = shard.state.pages.grown > self.strategy.ask(|strategy| strategy.huge_after());
        self.arena.policy.grants_huge(has_grown) && free < shard.state.pages.in_use / FILLED
    }

    /// What to ask of the arena for `len` more bytes.
    pub(super) fn loan_for(&self, shard: &Locked, need: Need, len: usize) -> Loan {
        let grown = shard.state.pages.grown + len.next_multiple_of(CHUNK);
        let earned =
            need.density == Density::Dense && grown > self.strategy.ask(|strategy| strategy.huge_after());
        // A huge page that samples have barely begun would be most of what sampling costs.
        let huge = shard.site.shard != SAMPLED && self.arena.policy.grants_huge(earned);
        let barely_written = need.verdict == Verdict::BarelyWritten && !huge;
        Loan { chunks: len.div_ceil(CHUNK), at: None, density: need.density, huge, barely_written }
    }
}
