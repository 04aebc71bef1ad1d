//! The memory under every strategy: its addresses, its page map, and what is resident.

mod budget;
mod huge;
mod ledger;
mod mappings;
pub mod mark;
mod page_map;
mod pages;
mod quota;
mod run_pool;
mod space;

pub use ledger::PageState;
pub use mappings::{Mappings, Usage};
pub use page_map::{Bin, Class, Entry, PageMap, Tenant};
pub use quota::Quota;
pub use run_pool::RunPool;
pub use space::{BASE_ALIGN, Geometry};

use crate::os::Lock;
use pages::Pages;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// The unit in which memory is claimed and given back.
pub const PAGE: usize = 16 << 10;
/// The largest block in the arena. A larger one gets a mapping of its own.
pub const MAX_RUN: usize = BASE_ALIGN;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub limit: Option<usize>,
    pub never_huge: bool,
    pub purge_at_once: bool,
    /// Keep free memory poisoned, and check it before it is used or given back.
    pub poison: bool,
}

impl Options {
    pub const DEFAULT: Self = Self { limit: None, never_huge: false, purge_at_once: false, poison: false };
}

/// Memory that a [`Source`] has lent out.
pub struct Run {
    pub start: usize,
    /// Outside these addresses the run is known to be zero.
    pub dirty: Range<usize>,
}

/// What places spans and large blocks in an arena. An arena has only one.
pub trait Source: Sync {
    /// The length of the run that holds `len` bytes, at most [`MAX_RUN`].
    fn round(&self, len: usize) -> usize;

    /// Lends a run of a rounded `len` at a multiple of `align`, a power of two up to [`MAX_RUN`].
    fn allocate(&self, arena: &Arena, len: usize, align: usize) -> Option<Run>;

    /// Takes back a run, or its end from a rounded length on.
    ///
    /// # Safety
    /// This source lent those addresses from this arena, and nobody uses them again.
    unsafe fn free(&self, arena: &Arena, addresses: Range<usize>);

    /// Lengthens a run to a rounded `new_len` where it lies, if what follows it is free.
    fn extend(&self, arena: &Arena, addresses: Range<usize>, new_len: usize) -> bool;
}

/// Keeps what is read on every `free` away from what is written under a lock.
#[repr(align(64))]
pub struct CacheLine<T>(pub T);

pub struct Arena {
    map: CacheLine<PageMap>,
    can_decay: AtomicBool,
    pages: CacheLine<Lock<Pages>>,
    quota: Quota,
    mappings: Mappings,
}

impl Arena {
    /// An arena that has no memory yet. [`Self::configure`] comes next.
    pub const fn new() -> Self {
        Self {
            map: CacheLine(PageMap::new()),
            can_decay: AtomicBool::new(false),
            pages: CacheLine(Lock::new(Pages::new())),
            quota: Quota::new(),
            mappings: Mappings::new(),
        }
    }

    /// Sets the arena up. This makes no system call, and is done once, before any other use.
    pub fn configure(&self, geometry: Geometry, options: Options) {
        mark::draw_secret();
        self.map().set_granule_shift(geometry.granule_shift);
        self.quota.set_limit(options.limit);
        let mut pages = self.pages.0.lock();
        pages.space.configure(geometry, size_of::<Entry>());
        pages.options = options;
        if !options.never_huge {
            pages.huge.allow_after(geometry.huge_after);
        }
    }

    #[inline(always)]
    pub fn map(&self) -> &PageMap {
        &self.map.0
    }

    pub fn quota(&self) -> &Quota {
        &self.quota
    }

    pub fn mappings(&self) -> &Mappings {
        &self.mappings
    }

    /// The end of the strategy's records, one for each granule, of the size that its [`Geometry`] gave.
    /// They lie in reverse order, just below the page map.
    #[inline]
    pub fn notes<T>(&self) -> *mut T {
        self.map().address() as *mut T
    }

    #[inline]
    pub fn offsets(&self, addresses: Range<usize>) -> Range<usize> {
        addresses.start - self.map().base()..addresses.end - self.map().base()
    }

    /// Maps more free pages, with room for `len` bytes at a multiple of `align`, and returns their
    /// offsets. `prepare` is first given the arena's new length, to make room in the caller's tables.
    pub fn grow(
        &self,
        len: usize,
        align: usize,
        prepare: impl FnMut(usize) -> Option<()>,
    ) -> Option<Range<usize>> {
        if len > self.quota.room() {
            return None;
        }
        let mut pages = self.pages.0.lock();
        let offsets = pages.grow(len, align, prepare)?;
        self.map().cover(pages.space.base(), offsets.end, pages.space.origin(), !pages.options.poison);
        Some(offsets)
    }

    /// Puts the free pages under `offsets` in use, and returns the addresses in them that may be other
    /// than zero. Fails at the limit.
    #[inline]
    pub fn claim(&self, offsets: Range<usize>) -> Option<Range<usize>> {
        let wanted = offsets.start / PAGE..offsets.end.div_ceil(PAGE);
        let mut pages = self.pages.0.lock();
        let dirty = self.quota.take(wanted.len() * PAGE, || pages.claim(wanted))?;
        if pages.idle() > self.quota.room() {
            pages.purge_down_to(self.quota.room());
        }
        Some(dirty)
    }

    /// Frees the pages under `offsets`, and gives memory back if too much is idle.
    ///
    /// # Safety
    /// The pages were claimed, and nothing in them is in use.
    #[inline]
    pub unsafe fn release(&self, offsets: Range<usize>) {
        let freed = offsets.start / PAGE..offsets.end.div_ceil(PAGE);
        self.quota.give(freed.len() * PAGE);
        let mut pages = self.pages.0.lock();
        pages.release(freed);
        if pages.can_decay() && !self.can_decay() {
            self.can_decay.store(true, Relaxed);
        }
    }

    /// Whether [`Self::decay`] may have work to do.
    #[inline]
    pub fn can_decay(&self) -> bool {
        self.can_decay.load(Relaxed)
    }

    /// Gives back the memory that has been idle for a period: `period_ms`, or else a second.
    pub fn decay(&self, period_ms: Option<u64>) {
        let mut pages = self.pages.0.lock();
        pages.decay(period_ms);
        self.can_decay.store(pages.can_decay(), Relaxed);
    }

    /// Gives back up to `len` idle bytes.
    pub fn purge(&self, len: usize) {
        let mut pages = self.pages.0.lock();
        let keep = pages.idle().saturating_sub(len);
        pages.purge_down_to(keep);
    }

    /// Gives back every free page.
    pub fn trim(&self) {
        self.pages.0.lock().trim();
    }

    /// Gives back free addresses as well, for when the kernel refuses a new mapping.
    pub fn unmap_free(&self) {
        self.pages.0.lock().unmap_free();
    }

    /// Bytes that are free but resident.
    pub fn idle(&self) -> usize {
        self.pages.0.lock().idle()
    }

    /// All the bytes of the arena that have ever been given back.
    pub fn given_back(&self) -> usize {
        self.pages.0.lock().given_back
    }

    /// The bytes of page map and notes that describe `len` bytes of the arena.
    pub fn table_bytes(&self, len: usize) -> usize {
        self.pages.0.lock().space.table_bytes(len)
    }

    /// The state of the page at `address`, and the address at which that state ends, or else `end`.
    pub fn state(&self, address: usize, end: usize) -> (PageState, usize) {
        let offsets = self.offsets(address..end);
        let pages = self.pages.0.lock();
        let first = pages.ledger.runs(offsets.start / PAGE..offsets.end.div_ceil(PAGE)).next();
        first.map_or((PageState::NotOurs, end), |(run, state)| {
            (state, end.min(self.map().base() + run.end * PAGE))
        })
    }

    /// Maps a block of its own, zeroed.
    pub fn map_block(&self, size: usize, align: usize, usage: Usage) -> Option<Range<usize>> {
        self.mappings.allocate(&self.quota, size, align, usage)
    }

    /// See [`Mappings::free`].
    ///
    /// # Safety
    /// Nobody uses the block again.
    pub unsafe fn unmap_block(&self, address: usize) -> Option<usize> {
        // SAFETY: the caller says so.
        unsafe { self.mappings.free(&self.quota, address) }
    }

    /// See [`Mappings::resize`].
    ///
    /// # Safety
    /// On success the block is used only through the address returned.
    pub unsafe fn remap_block(&self, address: usize, size: usize, usage: Usage) -> Option<usize> {
        // SAFETY: the caller says so.
        unsafe { self.mappings.resize(&self.quota, address, size, usage) }
    }
}

impl Default for Arena {
    fn default() -> Self {
        Self::new()
    }
}
