//! From a size to its bin, by a table that fills as the program asks.

use super::{MIN_ALIGN, lifecycle, observer};
use crate::arena::{Bin, PAGE};

use crate::strategy::MAX_SMALL;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

type Table = [AtomicU16; MAX_SMALL / MIN_ALIGN + 1];

/// What the fast path reads. Bin 0 is always empty, so a blank entry sends a request to the slow path.
/// All stay blank while every allocation must be checked or counted, which is why neither costs a branch.
static FAST: Table = [const { AtomicU16::new(0) }; _];
/// What the slow path reads instead at such times.
static WATCHED: Table = [const { AtomicU16::new(0) }; _];

#[inline(always)]
pub fn fast(size: usize) -> Option<Bin> {
    (size <= MAX_SMALL).then(|| FAST[(size + MIN_ALIGN - 1) >> MIN_ALIGN.ilog2()].load(Relaxed))
}

/// As [`fast`], while the fast path is closed.
#[inline(always)]
pub fn watched(size: usize) -> Option<Bin> {
    (size <= MAX_SMALL).then(|| WATCHED[(size + MIN_ALIGN - 1) >> MIN_ALIGN.ilog2()].load(Relaxed))
}

/// The bin for a request, or `None` if it makes a large block.
#[inline]
pub fn resolve(size: usize, align: usize) -> Option<Bin> {
    if size > MAX_SMALL || align > PAGE {
        return None;
    }
    let rounded = (size.max(1) + align - 1) & !(align - 1);
    let strategy = lifecycle::heap().strategy;
    if align > MIN_ALIGN {
        let usual = resolve_usual(rounded).filter(|&bin| strategy.block_size(bin) & (align - 1) == 0);
        return usual.or_else(|| strategy.bin_for(rounded, align));
    }
    resolve_usual(size)
}

#[inline]
fn resolve_usual(size: usize) -> Option<Bin> {
    let (heap, index) = (lifecycle::heap(), size.div_ceil(MIN_ALIGN));
    let watched = heap.full_checks || observer::is_sampling();
    let entry = if watched { &WATCHED[index] } else { &FAST[index] };
    let mut bin = entry.load(Relaxed);
    if bin == 0 {
        bin = heap.strategy.bin_for(index.max(1) * MIN_ALIGN, MIN_ALIGN)?;
        entry.store(bin, SeqCst);
        if !watched && observer::is_sampling() {
            entry.store(0, Relaxed);
        }
    }
    Some(bin)
}

/// Writes the table's first page, which would fault twice if it were read first.
pub fn prepare() {
    FAST[0].store(0, Relaxed);
}

/// Sends every request to the slow path, once sampling has been turned on.
pub fn close_fast_path() {
    FAST.iter().filter(|entry| entry.load(SeqCst) != 0).for_each(|entry| entry.store(0, Relaxed));
}
