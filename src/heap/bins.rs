//! From a size to its bin, by tables that fill as the program asks.

use super::{MIN_ALIGN, lifecycle, observer};
use crate::arena::{Bin, PAGE};
use crate::os::{loads, thread};
use crate::strategy::{HOMES, MAX_SMALL};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

type Table = [AtomicU16; MAX_SMALL / MIN_ALIGN + 1];

#[repr(C)]
struct Tables {
    /// What the fast path reads. Bin 0 is always empty, so a blank entry sends a request to the slow path.
    /// All stay blank while every allocation must be checked or counted, which is why neither costs a branch.
    fast: Table,
    /// What the slow path reads instead at such times.
    watched: Table,
}

static TABLES: [Tables; HOMES] =
    [const { Tables { fast: [const { AtomicU16::new(0) }; _], watched: [const { AtomicU16::new(0) }; _] } };
        _];

/// The tables of the calling thread's home, or blank memory until it has one.
const SLOT: thread::Slot<1> = thread::Slot;
const _: () = assert!(size_of::<Tables>() <= thread::BLANK_BYTES);

/// Gives the calling thread its home.
pub fn settle(home: usize) {
    // A page that is read before it is written faults twice.
    TABLES[home].fast[0].store(0, Relaxed);
    SLOT.set(&raw const TABLES[home] as usize);
}

/// The calling thread's home; 0 until it has one.
#[inline]
fn home() -> usize {
    let index = SLOT.get().wrapping_sub(&raw const TABLES as usize) / size_of::<Tables>();
    if index < HOMES { index } else { 0 }
}

/// Only to be read.
#[inline(always)]
fn own_tables() -> &'static Tables {
    // SAFETY: the slot names one home's tables, or at least as many zeros.
    unsafe { &*(SLOT.get() as *const Tables) }
}

/// Whether the calling thread allocates from `bin`, or else only frees to it.
#[inline]
pub fn is_at_home(bin: Bin) -> bool {
    lifecycle::heap().strategy.homes().twin(bin, home()) == bin
}

#[inline(always)]
fn look_up(table: &Table, size: usize) -> Option<Bin> {
    if size > MAX_SMALL {
        return None;
    }
    loads::load_element(table, (size + MIN_ALIGN - 1) >> MIN_ALIGN.ilog2())
}

#[inline(always)]
pub fn fast(size: usize) -> Option<Bin> {
    look_up(&own_tables().fast, size)
}

/// As [`fast`], while the fast path is closed.
#[inline(always)]
pub fn watched(size: usize) -> Option<Bin> {
    look_up(&own_tables().watched, size)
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

    let tables = &TABLES[home()];
    let entry = if watched { &tables.watched[index] } else { &tables.fast[index] };
    let mut bin = entry.load(Relaxed);
    if bin == 0 {
        bin = heap.strategy.bin_for(index.max(1) * MIN_ALIGN, MIN_ALIGN)?;
        bin = heap.strategy.homes().twin(bin, home());
        entry.store(bin, SeqCst);
        if !watched && observer::is_sampling() {
            entry.store(0, Relaxed);
        }
    }
    Some(bin)
}

/// Sends every request to the slow path, once sampling has been turned on.
pub fn close_fast_path() {
    let entries = TABLES.iter().flat_map(|tables| &tables.fast);
    entries.filter(|entry| entry.load(SeqCst) != 0).for_each(|entry| entry.store(0, Relaxed));
}
