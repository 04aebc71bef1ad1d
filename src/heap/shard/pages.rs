//! The pages of one shard: which are in use, and which are idle. Nothing here calls the kernel.

use super::chunks::{Chunks, View};
use crate::arena::{Age, Arena, CHUNK, Density, Owner, PAGE, Run, ShardId, bytes_in, pages_under};
use crate::strategy::Placement;
use crate::structures::runs::PageSet;
use crate::tuning::{HUGE_AFTER, SHARD_STEP};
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
    /// The bytes of the clean pages that it has taken.
    pub fresh: usize,
    /// Outside these offsets the run is zero.
    pub dirty: Range<usize>,
}

/// Why a run comes back to its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    Freed,
    /// It was [taken out](Pages::take_out), and has gone back. It is whole pages, or less than one.
    Purged,
    /// It was taken out, and the kernel would not have it.
    Refused,
}

/// All zero is a shard with no chunks.
#[repr(C)]
pub struct Pages {
    /// The bytes of the pages that are not free.
    pub in_use: usize,
    /// By [`Density`].
    pub idle: [usize; 2],
    /// The bytes of chunks for dense blocks that it has gained since it began, or since `fork`.
    pub grown: usize,
    /// What the arena's quota counts for this shard.
    pub reported: usize,
    /// The bytes of the runs that are taken out.
    pub taken_out: usize,
    /// How many chunks are empty.
    pub empty: usize,
    kinds: [Chunks; 2],
}

/// The bytes of the `dirty` ones among `pages`, which have `len` bytes. Counting bits is slow.
#[inline]
fn dirty_bytes(pages: PageSet, len: usize, dirty: PageSet) -> usize {
    if pages & !dirty == 0 { len } else { bytes_in(pages & dirty) }
}

impl Pages {
    /// The bytes of the chunks for one kind of block.
    pub fn extent(&self, density: Density) -> usize {
        self.kinds[density as usize].count * CHUNK
    }

    #[inline]
    pub fn find(&self, site: Site, density: Density, len: usize, align: usize) -> Option<Run> {
        self.kinds[density as usize].find(site.view(density), len, align)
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

    /// Puts a free run in use, unless `POLYMALLOC_LIMIT` forbids it.
    #[inline]
    pub fn claim(&mut self, site: Site, run: Run) -> Option<Claim> {
        if self.in_use + run.len + PAGE > self.reported {
            self.report_growth(site, run)?;
        }
        let (fresh, mut dirty) = (self.cut(site, run), run.end()..run.start);
        for index in run.chunks() {
            let (chunk, under) = (site.arena.chunk(index), pages_under(&run.within(index)));
            if let was_dirty @ 1.. = chunk.dirty.get() & under {
                let pages =
                    Run::of_pages(index, was_dirty.trailing_zeros() as usize..was_dirty.ilog2() as usize + 1);
                dirty = dirty.start.min(pages.start)..pages.end();
            }
            chunk.dirty.add(under);
            chunk.aged.remove(under);
        }
        if fresh > 0 {
            site.arena.budget.missed(fresh);
        }
        Some(Claim { run, fresh, dirty: dirty.start.max(run.start)..dirty.end.min(run.end()) })
    }

    fn report_growth(&mut self, site: Site, run: Run) -> Option<()> {
        let free =
            run.chunks().map(|index| site.arena.chunk(index).free.get() & pages_under(&run.within(index)));
        let needed = self.in_use + free.map(bytes_in).sum::<usize>();
        let ahead = if site.arena.policy.counts_exactly() { 0 } else { SHARD_STEP / 4 };
        let more = (needed + ahead).saturating_sub(self.reported);
        site.arena.quota.take(more, site.arena.policy.limit.get(), || Some(()))?;
        self.reported += more;
        Some(())
    }

    #[inline]
    fn report_shrinking(&mut self, site: Site) {
        let (held, slack) = match site.arena.policy.counts_exactly() {
            true => (self.in_use, 0),
            false => (self.in_use + self.idle[0] + self.idle[1], SHARD_STEP / 2),
        };
        if self.reported > held + slack {
            site.arena.quota.give(self.reported - held);
            self.reported = held;
        }
    }

    /// Takes a free run out, so that it can go back to the kernel with no lock held.
    pub fn take_out(&mut self, site: Site, run: Run) {
        self.cut(site, run);
        self.taken_out += run.len;
    }

    /// Frees a run that was claimed or taken out.
    #[inline]
    pub fn take_back(&mut self, site: Site, run: Run, why: Return) {
        if why == Return::Purged && run.len >= PAGE {
            site.arena.chunk(run.start / CHUNK).dirty.remove(pages_under(&run.within(run.start / CHUNK)));
        }
        self.taken_out -= if why == Return::Freed { 0 } else { run.len };
        if self.merge(site, run) < run.len && why == Return::Freed {
            site.arena.chunk(run.start / CHUNK).in_tree.raise(Age::New);
        }
        self.report_shrinking(site);
    }

    /// Returns the bytes of the clean pages that were free until now.
    #[inline]
    fn cut(&mut self, site: Site, run: Run) -> usize {
        let (density, mut clean) = (site.density_at(run.start), 0);
        for index in run.chunks() {
            let (chunk, bytes) = (site.arena.chunk(index), run.within(index));
            let pages = chunk.free.get() & pages_under(&bytes);
            let len = if site.placement.cuts_whole_pages() { bytes.len() } else { bytes_in(pages) };
            let idle = dirty_bytes(pages, len, chunk.dirty.get());
            self.idle[density as usize] -= idle;
            (self.in_use, clean) = (self.in_use + len, clean + len - idle);
            self.empty -= usize::from(chunk.is_empty());
            chunk.free.remove(pages);
            // SAFETY: a site is made under the shard's lock.
            unsafe { site.placement.cut(chunk, bytes) };
        }
        self.kinds[density as usize].changed(site.view(density), run);
        clean
    }

    /// Returns the bytes of the pages that have become free.
    #[inline]
    fn merge(&mut self, site: Site, run: Run) -> usize {
        let (density, before) = (site.density_at(run.start), self.in_use);
        for index in run.chunks() {
            let (chunk, bytes) = (site.arena.chunk(index), run.within(index));
            // SAFETY: a site is made under the shard's lock.
            let pages = unsafe { site.placement.merge(chunk, bytes.clone()) };
            let len = if site.placement.cuts_whole_pages() { bytes.len() } else { bytes_in(pages) };
            self.idle[density as usize] += dirty_bytes(pages, len, chunk.dirty.get());
            self.in_use -= len;
            chunk.free.add(pages);
            self.empty += usize::from(chunk.is_empty());
        }
        self.kinds[density as usize].changed(site.view(density), run);
        before - self.in_use
    }

    /// Takes over chunks that have no free page.
    pub fn own(&mut self, site: Site, chunks: Range<usize>, density: Density) {
        self.kinds[density as usize].count += chunks.len();
        self.in_use += chunks.len() * CHUNK;
        for chunk in chunks.map(|index| site.arena.chunk(index)) {
            chunk.set_owner(Owner::new(site.shard, density));
            chunk.aged.set(0);
        }
    }

    /// Takes over chunks that the arena has lent.
    pub fn adopt(&mut self, site: Site, chunks: Range<usize>, density: Density) {
        self.own(site, chunks.clone(), density);
        self.merge(site, Run::of_chunks(chunks.clone()));
        self.grown += if density == Density::Dense { chunks.len() * CHUNK } else { 0 };
    }

    /// Gives up empty chunks of one kind.
    pub fn surrender(&mut self, site: Site, chunks: Range<usize>) {
        let (run, density) = (Run::of_chunks(chunks.clone()), site.density_at(chunks.start * CHUNK));
        self.cut(site, run);
        self.in_use -= run.len;
        self.kinds[density as usize].count -= chunks.len();
        // Taking the same chunk again and again is no growth.
        if density == Density::Dense && self.grown <= HUGE_AFTER {
            self.grown = self.grown.saturating_sub(run.len);
        }
        chunks.for_each(|index| site.arena.chunk(index).set_owner(Owner::NONE));
        self.report_shrinking(site);
    }

    /// Counts a chunk's clean pages as idle, if a huge page has made them resident.
    pub fn count_huge_page(&mut self, site: Site, index: usize) {
        let chunk = site.arena.chunk(index);
        if chunk.huge.load(Relaxed) && chunk.dirty.get() != 0 {
            self.idle[chunk.owner().density() as usize] += bytes_in(chunk.free.get() & !chunk.dirty.get());
            chunk.dirty.set(PageSet::MAX);
        }
    }
}
