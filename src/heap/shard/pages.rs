//! The pages of one shard: which are in use, which are idle, and which should go back.
//!
//! Nothing here calls the kernel or the arena. It decides, and `idle.rs` acts once the lock is released.

use super::chunks::{Chunks, View};
use crate::arena::{
    Arena, Budget, CHUNK, Density, Link, Owner, PAGE, Run, ShardId, SmallHoles, bytes_in, pages_under,
};
use crate::strategy::Placement;
use crate::structures::runs::{PageSet, runs_of};
use crate::tuning::{
    END_OF_BURST, HUGE_AFTER, LEAST_TURNOVER, MOST_KEPT, QUOTA_STEP, SHARD_FLOOR, SHRINKING, TURNOVER_SHARE,
};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// What a shard works in. It is made under the shard's lock.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub arena: &'a Arena,
    pub placement: Placement,
    pub shard: ShardId,
}

impl<'a> Site<'a> {
    #[inline]
    pub fn view(self, density: Density) -> View<'a> {
        View { arena: self.arena, placement: self.placement, owner: Owner::new(self.shard, density) }
    }

    #[inline]
    pub fn density_at(self, offset: usize) -> Density {
        self.arena.chunk(offset / CHUNK).owner().density()
    }
}

/// A run that has been put in use.
pub struct Claim {
    pub run: Run,
    /// Outside these offsets the run is zero.
    pub dirty: Range<usize>,
}

/// Why a run could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    Room,
    /// `POLYMALLOC_LIMIT` forbids it.
    Quota,
}

#[repr(C)]
pub struct Pages {
    pub in_use: usize,
    pub idle: usize,
    /// The bytes of chunks for dense blocks that it has gained since it began, or since `fork`.
    pub grown: usize,
    /// The purged bytes of the spans that have emptied since the idle pages last aged. This rises while the
    /// program moves on to other sizes.
    pub purged_released: usize,
    /// What the arena's quota counts for this shard.
    reported: usize,
    pub budget: Budget,
    /// The chunks that are empty. The stack has them all, and some that have been used again since.
    empty_count: usize,
    empties: Link,
    /// By [`Density`].
    kinds: [Chunks; 2],
}

impl Pages {
    pub const fn new() -> Self {
        let kinds = [Chunks::new(), Chunks::new()];
        Self {
            in_use: 0,
            idle: 0,
            grown: 0,
            purged_released: 0,
            reported: 0,
            budget: Budget::NEW,
            empty_count: 0,
            empties: Link::new(),
            kinds,
        }
    }

    /// The bytes of the chunks for one kind of block.
    pub fn extent(&self, density: Density) -> usize {
        self.kinds[density as usize].count * CHUNK
    }

    pub fn reported(&self) -> usize {
        self.reported
    }

    #[inline]
    pub fn allocate(
        &mut self,
        site: Site,
        density: Density,
        len: usize,
        align: usize,
    ) -> Result<Claim, Lack> {
        let run = self.kinds[density as usize].find(site.view(density), len, align).ok_or(Lack::Room)?;
        self.claim(site, run)
    }

    /// Of the whole pages of `run`, how many bytes from its start are free, in chunks like the one before it.
    pub fn free_prefix(&self, site: Site, run: Run) -> usize {
        let (owner, mut end) = (site.arena.chunk((run.start - 1) / CHUNK).owner(), run.start);
        while end < run.end() && site.arena.chunk(end / CHUNK).owner() == owner {
            let free =
                (site.arena.chunk(end / CHUNK).free.get() >> (end % CHUNK / PAGE)).trailing_ones() as usize;
            end += free * PAGE;
            if free == 0 || !end.is_multiple_of(CHUNK) {
                break;
            }
        }
        end.min(run.end()) - run.start
    }

    /// Puts a free run in use.
    #[inline]
    pub fn claim(&mut self, site: Site, run: Run) -> Result<Claim, Lack> {
        if self.in_use + run.len + PAGE > self.reported {
            self.report_growth(site, run)?;
        }
        let (mut dirty, mut len, mut reused) = (run.end()..run.start, 0, 0);
        for index in run.chunks() {
            let (chunk, under) = (site.arena.chunk(index), pages_under(&run.within(index)));
            let (free, was_dirty) = (chunk.free.get() & under, chunk.dirty.get() & under);
            if was_dirty != 0 {
                let pages =
                    Run::of_pages(index, was_dirty.trailing_zeros() as usize..was_dirty.ilog2() as usize + 1);
                dirty = dirty.start.min(pages.start)..pages.end();
            }
            let bytes = bytes_in(free);
            (len, reused) = (
                len + bytes,
                reused + if free & !was_dirty == 0 { bytes } else { bytes_in(free & was_dirty) },
            );
            chunk.dirty.add(under);
            chunk.aged.remove(under);
        }
        self.cut(site, run);
        (self.in_use, self.idle) = (self.in_use + len, self.idle - reused);
        self.budget.taken(len);
        if len > reused {
            self.budget.missed(len - reused, self.in_use);
        }
        Ok(Claim { run, dirty: dirty.start.max(run.start)..dirty.end.min(run.end()) })
    }

    fn report_growth(&mut self, site: Site, run: Run) -> Result<(), Lack> {
        let free =
            run.chunks().map(|index| site.arena.chunk(index).free.get() & pages_under(&run.within(index)));
        let needed = self.in_use + free.map(bytes_in).sum::<usize>();
        let more = (needed + if site.arena.policy.counts_exactly() { 0 } else { QUOTA_STEP })
            .saturating_sub(self.reported);
        site.arena.quota.take(more, site.arena.policy.limit.get(), || Some(())).ok_or(Lack::Quota)?;
        self.reported += more;
        Ok(())
    }

    /// Frees a run that is in use.
    #[inline]
    pub fn free(&mut self, site: Site, run: Run) {
        let len = self.merge(site, run);
        (self.in_use, self.idle) = (self.in_use - len, self.idle + len);
        self.budget.freed(len, self.in_use);
        let slack = if site.arena.policy.counts_exactly() {
            0
        } else {
            2 * QUOTA_STEP + self.budget.earned().min(MOST_KEPT) + self.in_use.min(MOST_KEPT)
        };
        if self.reported > self.in_use + slack {
            site.arena.quota.give(self.reported - self.in_use);
            self.reported = self.in_use;
        }
    }

    #[inline]
    fn cut(&mut self, site: Site, run: Run) {
        for index in run.chunks() {
            let (chunk, bytes) = (site.arena.chunk(index), run.within(index));
            self.empty_count -= usize::from(chunk.is_empty());
            chunk.free.remove(pages_under(&bytes));
            // SAFETY: a site is made under the shard's lock.
            unsafe { site.placement.cut(chunk, bytes) };
        }
        let density = site.density_at(run.start);
        self.kinds[density as usize].changed(site.view(density), run);
    }

    /// Returns the bytes of the pages that have become free.
    #[inline]
    fn merge(&mut self, site: Site, run: Run) -> usize {
        let mut len = 0;
        for index in run.chunks() {
            let chunk = site.arena.chunk(index);
            // SAFETY: a site is made under the shard's lock.
            let freed = unsafe { site.placement.merge(chunk, run.within(index)) };
            len += bytes_in(freed);
            chunk.free.add(freed);
            if freed == 0 && chunk.small_holes.load(Relaxed) == SmallHoles::None as u8 {
                chunk.small_holes.store(SmallHoles::New as u8, Relaxed);
            }
            if chunk.is_empty() {
                self.empty_count += 1;
                if !chunk.stacked.load(Relaxed) {
                    chunk.stacked.store(true, Relaxed);
                    chunk.next_empty.set(self.empties.get());
                    self.empties.set(Some(index));
                }
            }
        }
        let density = site.density_at(run.start);
        self.kinds[density as usize].changed(site.view(density), run);
        len
    }

    /// Takes over chunks that the arena has lent.
    pub fn adopt(&mut self, site: Site, chunks: Range<usize>, density: Density) {
        for chunk in chunks.clone().map(|index| site.arena.chunk(index)) {
            chunk.set_owner(Owner::new(site.shard, density));
            chunk.aged.set(0);
            self.idle += bytes_in(chunk.dirty.get());
        }
        self.kinds[density as usize].count += chunks.len();
        self.budget.missed(chunks.len() * CHUNK, self.in_use);
        self.merge(site, Run::of_chunks(chunks.clone()));
        match density {
            Density::Dense => self.grown += chunks.len() * CHUNK,
            Density::Sparse => chunks.for_each(|index| self.count_huge_page(site, index)),
        }
    }

    /// Whether the program has moved on far enough that the idle pages should age without waiting for the period.
    #[inline]
    pub fn take_turnover(&mut self) -> bool {
        let due = (self.in_use / TURNOVER_SHARE).max(LEAST_TURNOVER);
        self.purged_released > due && std::mem::take(&mut self.purged_released) > 0
    }

    /// Whether more chunks are empty than the shard has earned. While it allocates as much as it frees it keeps
    /// them all: they join the ends of other chunks into long runs, which the arena could not.
    #[inline]
    pub fn has_spare_chunks(&self, site: Site) -> bool {
        let is_shrinking = self.budget.streak() > self.in_use / SHRINKING;
        let has_too_many = self.empty_count * CHUNK > self.budget.earned().min(MOST_KEPT + self.in_use);
        self.empty_count > 0 && (is_shrinking && has_too_many || site.arena.policy.allowance(1) != 1)
    }

    /// Whether the idle pages between blocks should go back without waiting: a burst is over.
    #[inline]
    pub fn has_spare_pages(&self, site: Site) -> bool {
        let is_over = self.budget.streak() > END_OF_BURST * self.in_use || site.arena.policy.is_eager();
        is_over && self.idle > site.arena.policy.allowance(self.budget.allowance(SHARD_FLOOR))
    }

    /// Gives up the empty chunks for which `wanted` holds. Returns the first, which `next_empty` links to the others.
    pub fn surrender(&mut self, site: Site, wanted: impl Fn(usize) -> bool) -> (Option<usize>, usize) {
        let (given, mut next, mut count) = (Link::new(), self.empties.get(), 0);
        self.empties.set(None);
        while let Some(index) = next {
            let chunk = site.arena.chunk(index);
            next = chunk.next_empty.get();
            let is_given = chunk.is_empty() && wanted(index);
            chunk.stacked.store(chunk.is_empty() && !is_given, Relaxed);
            if chunk.is_empty() {
                let list = if is_given { &given } else { &self.empties };
                chunk.next_empty.set(list.get());
                list.set(Some(index));
            }
        }
        // Neighbours go as one run, so that the lists are brought up to date once.
        let mut chain =
            std::iter::successors(given.get(), |&index| site.arena.chunk(index).next_empty.get()).peekable();
        while let Some(first) = chain.next() {
            let (owner, mut chunks) = (site.arena.chunk(first).owner(), first..first + 1);
            while let Some(index) = chain.next_if(|&index| {
                (index == chunks.end || index + 1 == chunks.start) && site.arena.chunk(index).owner() == owner
            }) {
                chunks = chunks.start.min(index)..chunks.end.max(index + 1);
            }
            self.cut(site, Run::of_chunks(chunks.clone()));
            self.kinds[owner.density() as usize].count -= chunks.len();
            count += chunks.len();
            // Taking the same chunk again and again is no growth.
            if owner.density() == Density::Dense && self.grown <= HUGE_AFTER {
                self.grown = self.grown.saturating_sub(chunks.len() * CHUNK);
            }
            for chunk in chunks.map(|index| site.arena.chunk(index)) {
                self.idle -= bytes_in(chunk.dirty.get());
                chunk.set_owner(Owner::NONE);
            }
        }
        (given.get(), count * CHUNK)
    }

    /// Counts a chunk's clean pages as idle, if a huge page has made them resident.
    pub fn count_huge_page(&mut self, site: Site, index: usize) {
        let chunk = site.arena.chunk(index);
        if chunk.huge.load(Relaxed) && chunk.dirty.get() != 0 {
            self.idle += bytes_in(chunk.free.get() & !chunk.dirty.get());
            chunk.dirty.set(PageSet::MAX);
        }
    }

    /// Takes idle pages out, so that they can go back with no lock held.
    pub fn take_out(&mut self, site: Site, index: usize, pages: PageSet) {
        runs_of(pages).for_each(|pages| self.cut(site, Run::of_pages(index, pages)));
        self.idle -= bytes_in(pages);
    }

    /// Puts back what [`Self::take_out`] took, of which `cleaned` have gone back.
    pub fn put_back(&mut self, site: Site, index: usize, pages: PageSet, cleaned: PageSet) {
        site.arena.chunk(index).dirty.remove(cleaned);
        runs_of(pages).for_each(|pages| _ = self.merge(site, Run::of_pages(index, pages)));
        self.idle += bytes_in(pages & !cleaned);
    }
}
