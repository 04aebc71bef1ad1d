//! Giving a shard's memory back: empty chunks to the arena, and the pages between blocks to the kernel.
//!
//! Each step decides under the shard's lock, takes the memory out, and calls the kernel with no lock held.

use super::shards::{Locked, ORPHANED, Shards};
use crate::arena::{CHUNK, PAGE, Run, ShardId, SmallHoles, bytes_in, pages_under};
use crate::os::memory;
use crate::structures::runs::{PageSet, runs_of};
use crate::tuning::WORTH_SPLITTING;
use std::sync::atomic::Ordering::Relaxed;

/// How much a sweep takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// What has been idle for a whole period, where it is worth the loss of a huge page.
    Aged,
    /// The same, if it is much: less than a period may have passed.
    PassedOver,
    All,
}

impl Shards {
    /// Releases the lock after something was freed, and gives back what the shard may not keep.
    #[inline]
    pub fn settle(&self, shard: Locked) {
        if shard.state.pages.has_spare_chunks(shard.site) || shard.state.pages.has_spare_pages(shard.site) {
            self.give_spare(shard);
        }
    }

    #[cold]
    fn give_spare(&self, shard: Locked) {
        let id = shard.site.shard;
        // Empty chunks go first in either case, since they go without splitting a huge page.
        let len = self.surrender(shard, |_| true);
        let mut shard = self.lock(id);
        shard.state.pages.budget.gave_back(len, 0);
        if shard.state.pages.has_spare_pages(shard.site) {
            drop(shard);
            let (gone, refused) = self.sweep_pages(Some(id), Depth::All);
            self.lock(id).state.pages.budget.gave_back(gone, refused);
        }
    }

    /// Releases the lock, and returns to the arena the empty chunks that are `wanted`. Says how long they were.
    pub fn surrender(&self, mut shard: Locked, wanted: impl Fn(usize) -> bool) -> usize {
        let site = shard.site;
        let (mut next, len) = shard.state.pages.surrender(site, wanted);
        drop(shard);
        if len > 0 {
            // A chunk's link is read before the arena has it.
            let chunks =
                std::iter::from_fn(|| next.inspect(|&index| next = self.arena.chunk(index).next_empty.get()));
            // SAFETY: the shard has given them up.
            unsafe { self.arena.take_back(chunks) };
        }
        len
    }

    /// Gives back idle pages of one shard, or of all. Returns the bytes that went, and those that the kernel refused.
    pub(super) fn sweep_pages(&self, only: Option<ShardId>, depth: Depth) -> (usize, usize) {
        let (mut gone, mut refused) = (0, 0);
        for index in 0..self.arena.space().chunks() {
            let (chunk, id) = (self.arena.chunk(index), self.arena.chunk(index).owner().shard());
            if id == 0 || id == ORPHANED || only.is_some_and(|only| only != id) {
                continue;
            }
            if chunk.small_holes.load(Relaxed) != SmallHoles::None as u8 {
                gone += self.sweep_small_holes(id, index, depth);
            }
            if chunk.idle() == 0 && (chunk.free.get() == 0 || !chunk.huge.load(Relaxed)) {
                continue;
            }
            let mut shard = self.lock(id);
            let site = shard.site;
            if chunk.owner().shard() != id || depth == Depth::Aged && !self.has_aged(&shard, index) {
                continue;
            }
            let fresh = if depth == Depth::Aged { chunk.idle() & !chunk.aged.get() } else { 0 };
            shard.state.pages.count_huge_page(site, index);
            chunk.aged.add(fresh);
            let pages = chunk.idle() & !fresh;
            // With nothing taken out, the chunk could pass to another shard while the lock is released.
            if pages == 0 {
                continue;
            }
            shard.state.pages.take_out(site, index, pages);
            drop(shard);
            let cleaned = self.arena.backing.splitting_last(self.arena.space(), index, !pages, || {
                runs_of(pages).fold(0, |cleaned, run| cleaned | self.discard(Run::of_pages(index, run)))
            });
            let mut shard = self.lock(id);
            shard.state.pages.put_back(site, index, pages, cleaned);
            if depth == Depth::Aged {
                shard.state.pages.budget.outlived(bytes_in(cleaned));
            }
            (gone, refused) = (gone + bytes_in(cleaned), refused + bytes_in(pages & !cleaned));
        }
        self.arena.backing.count_given_back(gone);
        (gone, refused)
    }

    /// Gives back the holes in a chunk's buddy tree that are under a page, but hold a kernel page.
    /// Returns their bytes.
    fn sweep_small_holes(&self, id: ShardId, index: usize, depth: Depth) -> usize {
        let (chunk, mut from, mut gone) = (self.arena.chunk(index), 0, 0);
        let mut shard = self.lock(id);
        let (site, is_ours) = (shard.site, || chunk.owner().shard() == id);
        // SAFETY: the chunk is this shard's, and we hold its lock.
        let next_hole = |from| is_ours().then(|| unsafe { site.placement.small_hole(chunk, from) })?;
        if depth == Depth::Aged {
            let holes = std::iter::successors(next_hole(0), |hole| next_hole(hole.end));
            let is_worth_it = !chunk.huge.load(Relaxed)
                || bytes_in(chunk.idle()) + holes.map(|hole| hole.len()).sum::<usize>()
                    >= CHUNK / WORTH_SPLITTING;
            if !is_worth_it {
                chunk.small_holes.store(SmallHoles::None as u8, Relaxed);
            }
            if !is_worth_it
                || self.arena.policy.kept() > 0
                || chunk.small_holes.swap(SmallHoles::Aged as u8, Relaxed) != SmallHoles::Aged as u8
            {
                return 0;
            }
        }
        while let Some(hole) = next_hole(from) {
            let run = Run { start: index * CHUNK + hole.start, len: hole.len() };
            shard.state.pages.count_huge_page(site, index);
            if shard.state.pages.claim(site, run).is_err() {
                break;
            }
            drop(shard);
            // SAFETY: we have taken the hole out of its tree.
            gone += if unsafe { self.discard_in_use(run) } { run.len } else { 0 };
            shard = self.lock(id);
            shard.state.pages.free(site, run);
            from = hole.end;
        }
        chunk.small_holes.store(SmallHoles::None as u8, Relaxed);
        gone
    }

    /// Whether a chunk has enough aged pages to sweep. If not, all its idle pages begin to age.
    fn has_aged(&self, shard: &Locked, index: usize) -> bool {
        let chunk = self.arena.chunk(index);
        let least = if chunk.huge.load(Relaxed) { CHUNK / WORTH_SPLITTING } else { PAGE };
        let is_due = bytes_in(chunk.aged.get() & chunk.idle()) >= least
            && shard.state.pages.idle > self.arena.policy.kept();
        if !is_due && chunk.aged.get() != chunk.idle() {
            chunk.aged.set(chunk.idle());
        }
        is_due
    }

    /// Gives back free pages that have been taken out of their chunk, and returns those that are now zero.
    fn discard(&self, run: Run) -> PageSet {
        let (space, whole) = (self.arena.space(), memory::whole_pages(run.start..run.end()));
        // SAFETY: nobody else can have the pages meanwhile.
        unsafe {
            if whole.is_empty() || !self.arena.backing.discard_part(space, run) {
                return 0;
            }
            space.discard_tables(run);
        }
        pages_under(&Run::between(whole.start, whole.end).within(run.start / CHUNK))
    }

    /// Counts as idle what huge pages have made resident around a run, before a part of the run goes back.
    pub fn count_huge_pages(&self, run: Run) {
        for index in run.chunks().filter(|&index| self.arena.chunk(index).huge.load(Relaxed)) {
            let mut shard = self.lock(self.arena.chunk(index).owner().shard());
            let site = shard.site;
            shard.state.pages.count_huge_page(site, index);
        }
    }

    /// Frees the pages of a span, of which `purged` bytes had gone back.
    ///
    /// # Safety
    /// The run came from [`Self::allocate_span`], and nothing uses it again.
    #[inline]
    pub unsafe fn free_span(&self, run: Run, purged: usize) {
        let id = self.arena.chunk(run.start / CHUNK).owner().shard();
        if id != ORPHANED {
            let mut shard = self.lock(id);
            let site = shard.site;
            shard.state.pages.free(site, run);
            shard.state.pages.purged_released += purged;
            self.get(id).note_freed(run.len);
            self.settle(shard);
        }
    }

    /// Gives back a part of a span or of a large block. Returns whether its whole kernel pages are now zero.
    ///
    /// # Safety
    /// The run is the caller's, and its contents are not wanted.
    pub unsafe fn discard_in_use(&self, run: Run) -> bool {
        run.chunks().all(|index| {
            let part = run.within(index);
            // SAFETY: the caller says so.
            unsafe {
                self.arena.backing.discard_part(
                    self.arena.space(),
                    Run { start: index * CHUNK + part.start, len: part.len() },
                )
            }
        })
    }

    /// Ends a period, and gives back whatever has gone unneeded throughout.
    pub fn age(&self) {
        let mut unneeded = 0;
        for id in self.used() {
            let mut shard = self.lock(id);
            shard.drop_recent();
            shard.state.pages.budget.end_period();
            let len = self.surrender(shard, |index| {
                self.arena.chunk(index).idle() & !self.arena.chunk(index).aged.get() == 0
            });
            if len > 0 {
                self.lock(id).state.pages.budget.outlived(len);
            }
            unneeded += len;
        }
        self.arena.age(unneeded);
        self.sweep_pages(None, Depth::Aged);
        if self.reused.iter().any(|size| size.load(Relaxed) != 0) {
            self.reused[1].store(self.reused[0].swap(0, Relaxed), Relaxed);
        }
    }

    /// Gives back every free page. If `all_addresses`, every free chunk is unmapped too.
    pub fn trim(&self, all_addresses: bool) {
        for id in self.used() {
            self.lock(id).drop_recent();
            self.surrender(self.lock(id), |_| true);
        }
        self.sweep_pages(None, Depth::All);
        self.arena.trim(all_addresses);
    }

    /// Under `POLYMALLOC_LIMIT`, gives back the idle memory that would take the heap past it.
    #[inline]
    pub fn stay_within_limit(&self) {
        if let Some(limit) = self.arena.policy.limit.get() {
            self.shed_beyond(limit.saturating_sub(self.arena.quota.used()));
        }
    }

    #[cold]
    fn shed_beyond(&self, room: usize) {
        let in_shards: usize = self.used().map(|id| self.get(id).idle.load(Relaxed)).sum();
        if in_shards > room {
            self.used().for_each(|id| _ = self.surrender(self.lock(id), |_| true));
            self.sweep_pages(None, Depth::All);
        }
        self.arena.purge((self.arena.idle() + in_shards).saturating_sub(room));
    }
}
