//! Large blocks: each is a run of pages in a shard, listed in its chunks' headers by its first and last page.

use crate::arena::{Block, CACHE_WAY, CHUNK, Density, LINE, Loan, PAGE, Run, ShardId, Space};
use crate::heap::huge::{Verdict, is_written};
use crate::heap::request::Request;
use crate::heap::shard::{Claim, Locked, Need, ORPHANED, Shards, recent};
use crate::os::memory;
use crate::strategy::MAX_SMALL;
use crate::structures::runs::PageSet;
use crate::tuning::{LAZY_ZERO, LEAST_DENSE_STAGGERED};
use std::ops::Range;

fn page_at(offset: usize) -> PageSet {
    1 << (offset % CHUNK / PAGE)
}

/// A large block, and the run that it lies in.
///
/// A *staggered* one has a page more than it needs, and starts some lines into it. Otherwise all would start in one
/// set of the CPU's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Large {
    pub run: Run,
    pub is_staggered: bool,
}

impl Large {
    #[inline]
    pub fn lead(self) -> usize {
        if self.is_staggered { self.run.lead(LINE, PAGE) } else { 0 }
    }

    #[inline]
    fn spare(self) -> usize {
        if self.is_staggered { PAGE } else { 0 }
    }

    /// The bytes that the program may use.
    #[inline]
    pub fn size(self) -> usize {
        self.run.len.saturating_sub(self.spare())
    }
}

/// The large block whose run starts in the page of `address`, if one does. This takes no lock.
#[inline]
pub fn large_in_page(space: &Space, address: usize) -> Option<Large> {
    let offset = space.find(address)? / PAGE * PAGE;
    let (first, chunks) = (offset / CHUNK, space.chunks());
    if space.chunk(first).starts.get() & page_at(offset) == 0 {
        return None;
    }
    let run = (first..chunks).find_map(|index| {
        let ends = space.chunk(index).ends.get()
            & if index == first { !(page_at(offset) - 1) } else { PageSet::MAX };
        (ends != 0).then(|| Run::between(offset, index * CHUNK + (ends.trailing_zeros() as usize + 1) * PAGE))
    })?;
    Some(Large { run, is_staggered: space.chunk(first).staggered.get() & page_at(offset) != 0 })
}

impl Shards {
    /// Whether a large block will be written. One that `realloc` moves is: it is copied, and then filled on.
    #[inline]
    pub fn verdict(&self, id: ShardId, request: Request) -> Verdict {
        if request.grows && request.size >= CHUNK {
            Verdict::Written
        } else {
            self.get(id).evidence.verdict(request.size, request.zeroed)
        }
    }

    #[inline]
    pub fn allocate_large(&self, id: ShardId, request: Request) -> Option<Block> {
        let Request { size, align, zeroed, .. } = request;
        let (evidence, placement) =
            (&self.get(id).evidence, self.strategy.ask(|strategy| strategy.placement()));
        let verdict = self.verdict(id, request);
        // A huge page would also make resident the part of a tree's node that the block does not fill.
        let fills = size > CHUNK || 4 * size >= 3 * placement.room_for(placement.round(size.max(1)), 1);
        let density = if verdict == Verdict::Written && fills { Density::Dense } else { Density::Sparse };
        let is_staggered = self.should_stagger(request, density);
        let len = placement.round(size.max(1)) + if is_staggered { PAGE } else { 0 };
        let kept_len = recent::round(len).filter(|_| align <= PAGE && self.keeps_recent(verdict));
        self.note_used(id);
        let mut shard = self.lock(id);
        let Claim { run, dirty } = if let Some(run) = kept_len.and_then(|len| shard.state.recent.take(len)) {
            self.list(Large { run, is_staggered });
            drop(shard);
            Claim { run, dirty: run.start..run.end() }
        } else {
            let len = kept_len.unwrap_or(len);
            self.with_room(shard, Need { len, align, density, verdict }, |shard, density| {
                let site = shard.site;
                let claim = shard.state.pages.allocate(site, density, len, align);
                claim.inspect(|claim| self.list(Large { run: claim.run, is_staggered }))
            })?
        };
        self.get(id).note_taken(run.len);
        let offset = run.start + Large { run, is_staggered }.lead();
        let (start, dirty) =
            (self.arena.space().address(offset), dirty.start.max(offset)..dirty.end.min(offset + size));
        // SAFETY: the block is ours.
        unsafe {
            if size > PAGE {
                evidence.handing_out(&self.arena, start, size, zeroed, 2 * dirty.len() <= size, size);
            }
            if zeroed && !dirty.is_empty() {
                self.zero(dirty, verdict);
            }
            Some(Block::at(start))
        }
    }

    /// Under a huge page the spare page is resident, so a dense block must be much larger than that.
    #[inline]
    fn should_stagger(&self, request: Request, density: Density) -> bool {
        request.size.is_multiple_of(CACHE_WAY)
            && request.size > if density == Density::Dense { LEAST_DENSE_STAGGERED } else { MAX_SMALL }
            && request.align <= LINE
            && !request.grows
            && self.strategy.ask(|strategy| strategy.staggers())
    }

    /// A kept block counts as in use, so none is kept where that count matters.
    #[inline]
    fn keeps_recent(&self, verdict: Verdict) -> bool {
        let policy = &self.arena.policy;
        verdict == Verdict::BarelyWritten && !policy.counts_exactly() && policy.allowance(1) > 0
    }

    #[inline]
    fn list(&self, Large { run, is_staggered }: Large) {
        let (chunk, page) = (self.arena.chunk(run.start / CHUNK), page_at(run.start));
        if is_staggered {
            chunk.staggered.add(page)
        } else {
            chunk.staggered.remove(page)
        }
        chunk.starts.add(page);
        self.set_end(run, true);
    }

    #[inline]
    fn set_end(&self, run: Run, is_end: bool) {
        let ends = &self.arena.chunk((run.end() - 1) / CHUNK).ends;
        if is_end { ends.add(page_at(run.end() - 1)) } else { ends.remove(page_at(run.end() - 1)) }
    }

    /// Clears a part of a new block. If the program may leave most of it alone, the kernel does that, page by
    /// page as it is written.
    ///
    /// # Safety
    /// The offsets are the caller's.
    unsafe fn zero(&self, offsets: Range<usize>, verdict: Verdict) {
        let (addresses, policy, whole) = (
            self.arena.space().addresses(offsets.start),
            &self.arena.policy,
            memory::whole_pages(offsets.clone()),
        );
        let is_lazy = whole.len() >= LAZY_ZERO
            && verdict != Verdict::Written
            && policy.kept() < whole.len()
            && !policy.grants_huge(false);
        // SAFETY: the caller says so.
        unsafe {
            let done = if is_lazy && self.discard_in_use(Run::between(whole.start, whole.end)) {
                whole
            } else {
                offsets.end..offsets.end
            };
            for rest in [offsets.start..done.start, done.end..offsets.end] {
                std::ptr::with_exposed_provenance_mut::<u8>(addresses.address(rest.start))
                    .write_bytes(0, rest.len());
            }
        }
    }

    /// Locks the shard of a large block, unless the block has gone.
    #[inline]
    fn lock_large(&self, run: Run) -> Option<Locked<'_>> {
        let chunk = self.arena.chunk(run.start / CHUNK);
        let id = Some(chunk.owner().shard()).filter(|&id| id != 0)?;
        Some(self.lock(id))
            .filter(|_| chunk.owner().shard() == id && chunk.starts.get() & page_at(run.start) != 0)
    }

    /// Returns false if another thread has freed the block first.
    ///
    /// # Safety
    /// The block is live, and nobody uses it again.
    #[inline]
    pub unsafe fn free_large(&self, large: Large) -> bool {
        let (run, id) = (large.run, self.arena.chunk(large.run.start / CHUNK).owner().shard());
        if id != 0 {
            self.get(id).evidence.leaving(self.arena.space().address(run.start) + large.lead(), large.size());
        }
        let Some(mut shard) = self.lock_large(run) else { return false };
        self.arena.chunk(run.start / CHUNK).starts.remove(page_at(run.start));
        self.set_end(run, false);
        let site = shard.site;
        self.get(site.shard).note_freed(run.len);
        // A program that does not cycle has earned nothing.
        let may_keep = shard.state.pages.budget.earned() > 0 && site.density_at(run.start) == Density::Sparse;
        let verdict = self.get(site.shard).evidence.verdict(large.size(), false);
        if site.shard != ORPHANED && !(may_keep && self.keeps_recent(verdict) && shard.state.recent.keep(run))
        {
            shard.state.pages.free(site, run);
            self.settle(shard);
        }
        true
    }

    pub fn is_misplaced(&self, large: Large) -> bool {
        self.arena.chunk(large.run.start / CHUNK).owner().density() == Density::Sparse
            && self.arena.policy.grants_huge(true)
            && is_written(self.arena.space().address(large.run.start) + large.lead(), large.size() / 4 * 3)
    }

    /// Makes a large block hold `size` bytes where it lies, if what follows it is free or can be had.
    ///
    /// # Safety
    /// `large` is a live block of the caller's, which gives up what lies beyond `size`.
    pub unsafe fn resize_large(&self, large: Large, size: usize) -> Option<()> {
        let run = large.run;
        let mut shard = self.lock_large(run).filter(|shard| shard.site.shard != ORPHANED)?;
        let (site, new) = (shard.site, Run { len: shard.site.placement.round(size) + large.spare(), ..run });
        if new.len > run.len {
            site.placement.may_grow(run.start, new.len).then_some(())?;
            let more = Run::between(run.end(), new.end());
            let end = more.start + shard.state.pages.free_prefix(site, more);
            if end < more.end() {
                (end.is_multiple_of(CHUNK) && self.arena.chunk(end / CHUNK).owner().shard() == 0)
                    .then_some(())?;
                let (density, verdict) = (site.density_at(run.start), Verdict::Unknown);
                let loan = self.loan_for(
                    &shard,
                    Need { len: more.len, align: 1, density, verdict },
                    more.end() - end,
                );
                drop(shard);
                let chunks = self.arena.lend(Loan { at: Some(end / CHUNK), ..loan })?;
                shard = self.lock(site.shard);
                shard.state.pages.adopt(site, chunks, density);
                (shard.state.pages.free_prefix(site, more) == more.len).then_some(())?;
            }
            shard.state.pages.claim(site, more).ok()?;
        } else if new.len < run.len {
            shard.state.pages.free(site, Run::between(new.end(), run.end()));
            self.get(site.shard).note_freed(run.len - new.len);
        }
        self.set_end(run, false);
        self.set_end(new, true);
        if new.len < run.len {
            self.settle(shard)
        } else {
            drop(shard)
        }
        self.stay_within_limit();
        Some(())
    }
}
