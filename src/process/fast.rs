//! The fast paths. They take no lock, use no atomic instruction and do not know the strategy:
//! `allocate` is count down → bin → pop, and `free` is page map → check → mark → push.

use super::instance::{HEAP, fast_local, is_fast};
use super::slow;
use crate::arena::{Block, Entry, Marker, PAGE};
use crate::fault::Call;
use crate::heap::is_growing;
use crate::strategy::MIN_ALIGN;

/// # Safety
/// [`is_fast`] has allowed `size`.
#[inline(always)]
unsafe fn from_cache(size: usize) -> Option<Block> {
    // SAFETY: the caller says so.
    unsafe { fast_local().pop(size, HEAP.strategy().known_bin(size)) }
}

/// Returns `size` bytes, or null with `ENOMEM`.
#[inline(always)]
pub fn allocate(size: usize) -> *mut u8 {
    if !is_fast(size) {
        crate::os::loads::cold_path();
        return slow::allocate(size, MIN_ALIGN, false);
    }
    // SAFETY: the size has been allowed.
    unsafe { from_cache(size) }.map_or_else(|| slow::allocate_counted(size), Block::as_ptr)
}

/// As [`allocate`], and the bytes are zero.
#[inline(always)]
pub fn allocate_zeroed(size: usize) -> *mut u8 {
    if !is_fast(size) {
        return slow::allocate(size, MIN_ALIGN, true);
    }
    // SAFETY: the size has been allowed. The block is ours, and at least this long.
    unsafe {
        match from_cache(size) {
            Some(block) => libc::memset(block.as_ptr().cast(), 0, size).cast(),
            None => slow::allocate_counted_with(size, MIN_ALIGN, true),
        }
    }
}

/// As [`allocate`], at a multiple of `align`, which is a power of two.
#[inline]
pub fn allocate_aligned(size: usize, align: usize) -> *mut u8 {
    if align <= MIN_ALIGN {
        return allocate(size);
    }
    let (rounded, strategy) = (size.max(1).saturating_add(align - 1) & !(align - 1), HEAP.strategy());
    // SAFETY: the size is allowed first.
    unsafe {
        let bin = (align <= PAGE && is_fast(rounded)).then(|| strategy.known_bin(rounded));
        // A block lies at a multiple of any power of two, up to a page, that divides its size.
        if let Some(bin) = bin.filter(|&bin| strategy.class(bin).size() & (align - 1) == 0) {
            let block = fast_local().pop(rounded, bin);
            return block.map_or_else(|| slow::allocate_counted_with(size, align, false), Block::as_ptr);
        }
    }
    slow::allocate(size, align, false)
}

/// As [`allocate_aligned`], and the bytes are zero.
#[inline]
pub fn allocate_aligned_zeroed(size: usize, align: usize) -> *mut u8 {
    if align <= MIN_ALIGN { allocate_zeroed(size) } else { slow::allocate(size, align, true) }
}

/// # Safety
/// The page map has vouched for the block with this entry, and nobody uses it again.
#[inline(always)]
unsafe fn to_cache(block: Block, entry: &Entry, marker: Marker) {
    let tag = entry.tag();
    // SAFETY: the caller says so, and the page map answers only while the fast path is open.
    unsafe {
        marker.put_on(block);
        if !fast_local().push(tag, block) {
            slow::overflow(block.as_ptr(), tag.0);
        }
    }
}

/// Frees a block. Null is ignored, and any other pointer that is not a live block stops the program.
///
/// # Safety
/// Nobody uses the block again.
#[inline(always)]
pub unsafe fn free(pointer: *mut u8) {
    let marker = HEAP.map().marker();
    // SAFETY: the caller gives the block up.
    unsafe {
        match HEAP.live_small(pointer, marker) {
            Some((block, entry)) => to_cache(block, entry, marker),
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
    // SAFETY: the caller says so.
    unsafe {
        match HEAP.live_small(pointer, HEAP.map().marker()) {
            Some((_, entry)) if HEAP.suits_small(entry.tag().bin(), entry.block_size(), size) => pointer,
            Some((_, entry)) if !is_growing(entry.block_size(), size) => move_small(pointer, size, entry),
            _ => slow::resize(pointer, size),
        }
    }
}

/// # Safety
/// `pointer` is a live small block with this entry. On success it is not used again.
#[inline(never)]
unsafe extern "C" fn move_small(pointer: *mut u8, size: usize, entry: &Entry) -> *mut u8 {
    // SAFETY: the caller says so.
    unsafe {
        let new = slow::copy_to_new(pointer, entry.block_size(), size, allocate);
        if new.is_null() {
            return if size <= entry.block_size() { pointer } else { new };
        }
        to_cache(Block::from_ptr(pointer), entry, HEAP.map().marker());
        new
    }
}

/// Frees a block for `realloc(pointer, 0)`, and names that call if the pointer is bad.
///
/// # Safety
/// Nobody uses the block again.
#[cold]
pub unsafe fn resize_to_nothing(pointer: *mut u8) {
    // SAFETY: the caller gives the block up.
    unsafe { slow::free_for(pointer, Call::Realloc) }
}

/// How many bytes of a live block may be used; zero for null.
///
/// # Safety
/// No other thread frees the block meanwhile.
#[inline]
pub unsafe fn usable_size(pointer: *mut u8) -> usize {
    // The program may have protected a page at which the block starts, and with it the mark.
    if pointer.addr().is_multiple_of(4096) {
        return slow::usable_size(pointer);
    }
    // SAFETY: the block is the caller's.
    unsafe { HEAP.live_small(pointer, HEAP.map().marker()) }
        .map_or_else(|| slow::usable_size(pointer), |(_, entry)| entry.block_size())
}
