//! Finding room for a span or a large block: in the shard, then from the arena, and at worst in any shard.

use super::evidence::Verdict;
use super::pages::Lack;
use super::shard::{Locked, SAMPLED, Shards};
use crate::arena::{CHUNK, Density, Loan, ShardId};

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
                drop(shard);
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
        // Its empty chunks may be most of a longer run, which only the arena can put together.
        self.surrender(shard, |_| room > CHUNK);
        let lend = |len: usize| self.arena.lend(Loan { chunks: len.div_ceil(CHUNK), ..loan });
        if lack == Lack::Room
            && let Some(chunks) = lend(ample).or_else(|| (ample > room).then(|| lend(room))?)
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
