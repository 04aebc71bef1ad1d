//! Getting and returning blocks of the three kinds: small, large, and with a mapping of their own.

use super::cache::{Cache, Owned};
use super::gate::Pass;
use super::identify::{Block, Kind};
use super::{ARENA, MIN_ALIGN, bins, deferred, lifecycle, observer, sizing, threads};
use crate::arena::mark::{self, Marker};
use crate::arena::{Bin, MAX_RUN, Tenant, Usage};
use crate::config;
use crate::fault::{Call, Fault};
use crate::strategy::MAX_SMALL;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// From here up a `calloc` gets a mapping of its own, with no huge pages, so that only what the program
/// writes becomes resident.
const LARGE_CALLOC: usize = 256 << 10;
/// But up to here it is far quicker to clear memory that is resident anyway.
const RECYCLED_CALLOC: usize = 4 << 20;
/// And past this many mappings it takes from the arena, to stay far below `vm.max_map_count`.
const MOST_MAPPINGS: usize = 8192;

/// The length of the mapping that was freed last, until a `calloc` takes that as a sign of a loop.
static LAST_UNMAPPED: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
pub struct Request {
    pub size: usize,
    /// A power of two, at least 16.
    pub align: usize,
    pub zeroed: bool,
}

impl Request {
    #[inline]
    pub fn plain(size: usize) -> Self {
        Self { size, align: MIN_ALIGN, zeroed: false }
    }

    /// Whether memory of the arena is to be cleared here. The full checks read its poison first.
    #[inline]
    fn clears(self) -> bool {
        self.zeroed && !lifecycle::heap().full_checks
    }
}

#[inline]
pub fn allocate(request: Request) -> Option<usize> {
    if request.size <= MAX_SMALL {
        // The bin depends on the thread's home, which comes with its cache.
        threads::cache_to_allocate();
    }
    let Some(bin) = bins::resolve(request.size, request.align) else { return allocate_large(request) };
    let Some(block) = Cache::current().pop(bin).or_else(|| refill(bin)) else {
        return without_refill(bin, request);
    };
    if request.clears() {
        // SAFETY: the block is ours, and at least this long.
        unsafe { zero_small(block, request.size) };
    }
    Some(block)
}

/// Zeroes a small block, and returns it.
///
/// # Safety
/// The block is the caller's, and `size` is no more than it holds.
#[inline(always)]
pub unsafe fn zero_small(block: usize, size: usize) -> *mut u8 {
    // SAFETY: the caller says so, and every block holds a multiple of 16 bytes.
    unsafe { libc::memset(block as *mut _, 0, size).cast() }
}

/// Refills the thread's stack for a bin that has run empty, and takes one block.
#[inline(never)]
pub fn refill(bin: Bin) -> Option<usize> {
    let cache = threads::cache_to_allocate()?;
    // A cache that the thread has only just been given may have blocks.
    Cache::current().pop(bin).or_else(|| {
        let pass = lifecycle::enter()?;
        sizing::refill(&pass, cache, bin);
        tend(&pass, cache);
        Cache::current().pop(bin)
    })
}

/// For a thread that has no cache, or when memory is short.
#[cold]
fn without_refill(bin: Bin, request: Request) -> Option<usize> {
    let Some(pass) = lifecycle::enter() else { return map_while_stalled(request) };
    let block = retrying(&pass, || {
        let mut one = [0];
        (lifecycle::heap().strategy.refill(&ARENA, bin, &mut one) == 1).then_some(one[0])
    })?;
    // SAFETY: the block is ours, and at least this long.
    unsafe {
        mark::erase(block);
        zero_small(block, if request.clears() { request.size } else { 0 });
    }
    Some(block)
}

/// Allocates a block that shares no granule with any other, whatever its size.
#[inline(never)]
pub fn allocate_large(request: Request) -> Option<usize> {
    let Request { size, align, zeroed } = request;
    if size > isize::MAX as usize {
        return None;
    }
    let Some(pass) = lifecycle::enter() else { return map_while_stalled(request) };
    if let Some(cache) = Owned::current() {
        tend(&pass, cache);
    }
    let fits_arena = size <= MAX_RUN && align <= MAX_RUN;
    if !fits_arena || zeroed && size >= LARGE_CALLOC && !recycles(size) {
        let usage = if zeroed || size <= MAX_RUN { Usage::Sparse } else { usage_for(size) };
        make_way(&pass, size);
        let mapped = retrying(&pass, || ARENA.map_block(size, align, usage));
        if mapped.is_some() || !fits_arena {
            return mapped.map(|block| block.start);
        }
    }
    let source = lifecycle::heap().strategy.source();
    let len = source.round(size.max(1));
    let Some(run) = retrying(&pass, || source.allocate(&ARENA, len, align)) else {
        // Growing the arena can take more addresses than the block alone does.
        return ARENA.map_block(size, align, Usage::Sparse).map(|block| block.start);
    };
    ARENA.map().publish_large(run.start, len);
    drop(pass);
    let dirty = run.dirty.start.max(run.start)..run.dirty.end.min(run.start + size);
    if request.clears() && !dirty.is_empty() {
        // SAFETY: these bytes are part of our new block.
        unsafe { (dirty.start as *mut u8).write_bytes(0, dirty.len()) };
    }
    Some(run.start)
}

/// How a mapping that `malloc` or `realloc` makes is backed.
pub fn usage_for(size: usize) -> Usage {
    if size > MAX_RUN && !config::get().never_huge { Usage::Dense } else { Usage::Sparse }
}

/// Whether a large `calloc` is better served from the arena.
fn recycles(size: usize) -> bool {
    ARENA.mappings().count() >= MOST_MAPPINGS
        || size <= RECYCLED_CALLOC && (ARENA.idle() >= size || LAST_UNMAPPED.swap(0, Relaxed) >= size)
}

/// Before `len` bytes are mapped, gives back the idle memory that would otherwise add to the peak.
pub fn make_way(_: &Pass, len: usize) {
    let quota = ARENA.quota();
    ARENA.purge(
        quota.used().saturating_add(ARENA.idle()).saturating_add(len).saturating_sub(quota.peak()).min(len),
    );
}

/// The gate is closed, but a mapping needs only the kernel.
#[cold]
fn map_while_stalled(request: Request) -> Option<usize> {
    ARENA.map_block(request.size, request.align, Usage::Sparse).map(|block| block.start)
}

/// Tries `attempt`, and on failure tries again with all the memory that can be freed up.
#[inline]
pub fn retrying<T>(pass: &Pass, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    attempt().or_else(|| {
        empty_caches(pass);
        attempt().or_else(|| {
            ARENA.unmap_free();
            attempt()
        })
    })
}

/// Empties the caches that the calling thread may: its own, and those that have no thread.
#[cold]
pub fn empty_caches(pass: &Pass) {
    if let Some(cache) = Owned::current() {
        cache.flush_all(pass);
    }
    threads::evict_parked(pass, 0);
}

/// Now and then, lets idle memory decay. There is no thread to do it, and the clock is a system call.
#[inline]
fn tend(_: &Pass, cache: Owned) {
    if cache.history().count_miss().is_multiple_of(128) && ARENA.can_decay() {
        ARENA.decay(config::get().purge_ms);
    }
}

/// # Safety
/// The block is live, and nobody uses it again.
#[inline]
pub unsafe fn free(block: Block) {
    // SAFETY: the caller gives the block up.
    unsafe {
        match block.kind {
            Kind::Small(bin) => free_small(block.start, bin, Marker::get()),
            Kind::Large => {
                observer::note_free(block.start);
                release_or_defer(block.start);
            }
            Kind::Mapped => {
                observer::note_free(block.start);
                let len = ARENA.unmap_block(block.start);
                let len = len.unwrap_or_else(|| Fault::Freed.stop(Call::Free, block.start, Some(block.len)));
                LAST_UNMAPPED.store(if len <= RECYCLED_CALLOC { len } else { 0 }, Relaxed);
            }
        }
    }
}

/// # Safety
/// The block is live and of this bin's size, and nobody uses it again.
#[inline(always)]
pub unsafe fn free_small(block: usize, bin: Bin, marker: Marker) {
    // SAFETY: the caller gives the block up.
    unsafe {
        marker.put_on(block);
        if !Cache::current().push(bin, block) {
            overflow(block, bin);
        }
    }
}

/// # Safety
/// The block is of this bin's size, has its mark, and is not used again.
#[cold]
#[inline(never)]
unsafe extern "C" fn overflow(block: usize, bin: Bin) {
    // SAFETY: the caller gives the block up.
    let push = || unsafe { Cache::current().push(bin, block) };
    if let Some(cache) = threads::cache_to_free() {
        if push() {
            return;
        }
        if let Some(pass) = lifecycle::enter() {
            if !sizing::overflow(&pass, cache, bin) {
                // SAFETY: the caller gives the block up.
                return unsafe { release(&pass, block) };
            }
            tend(&pass, cache);
        }
    }
    if !push() {
        // SAFETY: as above.
        unsafe { release_or_defer(block) };
    }
}

/// # Safety
/// As for [`release`].
unsafe fn release_or_defer(block: usize) {
    // SAFETY: the caller says so.
    unsafe { lifecycle::enter().map_or_else(|| deferred::push(block), |pass| release(&pass, block)) }
}

/// Returns a block of the arena straight to the strategy.
///
/// # Safety
/// The block is large, or small and marked; and nobody uses it again.
pub unsafe fn release(_: &Pass, block: usize) {
    let strategy = lifecycle::heap().strategy;
    // SAFETY: the caller gives the block up, and the page map says what it is.
    unsafe {
        match ARENA.map().tenant(block) {
            Some(Tenant::Span { bin, .. }) => _ = strategy.flush(&ARENA, bin, &[block]),
            Some(Tenant::Large { len, .. }) if ARENA.map().retire_large(block) => {
                strategy.source().free(&ARENA, block..block + len);
            }
            _ => Fault::Freed.stop(Call::Free, block, None),
        }
    }
}
