//! The process heap: allocating, freeing and resizing, for any thread at any time.
//!
//! The fast paths are here. They take no lock, use no atomic instruction and do not know the strategy:
//! `allocate` is size → bin → pop, and `free` is address → page map → check → push.

mod bins;
mod blocks;
mod cache;
mod checked;
mod deferred;
mod gate;
mod identify;
mod lifecycle;
mod observer;
mod purger;
mod resizing;
mod sizing;
mod slow;
mod survey;
mod threads;

pub use crate::strategy::{Extent, ExtentKind};
pub use observer::{Observer, observe};
pub use slow::trim;
pub use survey::{Totals, is_interrupted, survey, verify};

use crate::arena::mark::Marker;
use crate::arena::{Arena, Entry};
use crate::fault::Call;
use cache::Cache;

/// Every block is aligned to this.
pub const MIN_ALIGN: usize = 16;

static ARENA: Arena = Arena::new();

/// Returns `size` bytes, or null with `ENOMEM`.
#[inline(always)]
pub fn allocate(size: usize) -> *mut u8 {
    match from_cache(size) {
        Some(block) => block as *mut u8,
        None => slow::allocate(size),
    }
}

/// As [`allocate`], and the bytes are zero.
#[inline(always)]
pub fn allocate_zeroed(size: usize) -> *mut u8 {
    match from_cache(size) {
        // SAFETY: the block is ours, and at least this long.
        Some(block) => unsafe { blocks::zero_small(block, size) },
        None => slow::allocate_zeroed(size),
    }
}

/// As [`allocate`], at a multiple of `align`, which is a power of two.
#[inline]
pub fn allocate_aligned(size: usize, align: usize) -> *mut u8 {
    if align <= MIN_ALIGN {
        return allocate(size);
    }
    // The blocks for a multiple of the alignment nearly always have it.
    let rounded = size.max(1).saturating_add(align - 1) & !(align - 1);
    match bins::fast(rounded).and_then(|bin| Cache::current().pop_aligned(bin, align)) {
        Some(block) => block as *mut u8,
        None => slow::allocate_with(size, align, false),
    }
}

/// As [`allocate_aligned`], and the bytes are zero.
#[inline]
pub fn allocate_aligned_zeroed(size: usize, align: usize) -> *mut u8 {
    if align <= MIN_ALIGN { allocate_zeroed(size) } else { slow::allocate_with(size, align, true) }
}

/// Frees a block. Null is ignored, and any other pointer that is not a live block stops the program.
///
/// # Safety
/// Nobody uses the block again.
#[inline(always)]
pub unsafe fn free(pointer: *mut u8) {
    let marker = Marker::get();
    // SAFETY: `live_small` vouches for the block, and the caller gives it up.
    unsafe {
        match live_small(pointer as usize, marker) {
            Some(entry) => blocks::free_small(pointer as usize, entry.bin(), marker),
            None => slow::free(pointer),
        }
    }
}

/// Resizes a block to `size` bytes, above zero. On failure returns null with `ENOMEM`, and the block
/// is as it was.
///
/// # Safety
/// On success the block is used only through the pointer returned.
#[inline(always)]
pub unsafe fn resize(pointer: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: `live_small` vouches for the block, and the caller for the rest.
    unsafe {
        match live_small(pointer as usize, Marker::get()) {
            Some(entry) if resizing::suits_small(entry.block_size(), size) => pointer,
            Some(entry) => resizing::move_small(pointer, size, entry),
            None => slow::resize(pointer, size),
        }
    }
}

/// Frees a block for `realloc(pointer, 0)`, and names that call if the pointer is bad.
///
/// # Safety
/// Nobody uses the block again.
#[cold]
pub unsafe fn resize_to_nothing(pointer: *mut u8) {
    // SAFETY: the caller gives the block up.
    unsafe { slow::free_for(pointer as usize, Call::Realloc) }
}

/// How many bytes of a live block may be used; zero for null.
///
/// # Safety
/// No other thread frees the block meanwhile.
#[inline]
pub unsafe fn usable_size(pointer: *mut u8) -> usize {
    match live_small(pointer as usize, Marker::get()) {
        Some(entry) => entry.block_size(),
        None => slow::usable_size(pointer),
    }
}

#[inline(always)]
fn from_cache(size: usize) -> Option<usize> {
    Cache::current().pop(bins::fast(size)?)
}

/// The page map's entry, if `address` is the start of a small block that is not marked as free.
#[inline(always)]
fn live_small(address: usize, marker: Marker) -> Option<&'static Entry> {
    let entry = ARENA.map().fast_entry(address)?;
    // SAFETY: the mark is read only once the page map has said that a block starts there.
    (entry.starts_small_block(address) && !unsafe { marker.is_on(address) }).then_some(entry)
}
