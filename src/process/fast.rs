//! The fast paths. They take no lock, do not know the strategy, and neither read nor write the block:
//! `allocate` is count down → bin → clear a bit, and `free` is page map → check → set a bit.
//!
//! Each has a second step for what is a little rarer: the next word, a stack, another thread's block. Where that is
//! out of line it is `extern "C"`, so that the first reaches it by a jump and needs no stack frame.

use super::instance::{HEAP, fast_local, has_cursor, is_fast};
use super::slow;
use crate::arena::{Bin, Block, PAGE};
use crate::fault::Call;
use crate::heap::{Errand, Owner, Span, is_growing};
use crate::os::loads::cold_path;
use crate::strategy::MIN_ALIGN;

/// Returns `size` bytes, or null with `ENOMEM`.
#[inline(always)]
pub fn allocate(size: usize) -> *mut u8 {
    if !has_cursor(size) {
        cold_path();
        return from_stack(size);
    }
    // SAFETY: the size has been allowed, and the owner is the one that serves this thread.
    unsafe {
        let bin = HEAP.strategy().known_bin(size);
        let Some(owner) = fast_local().count(size) else { return slow::allocate_counted(size) };
        owner.take(bin).map_or_else(|| from_next_word(size, owner, bin.into()), Block::as_ptr)
    }
}

/// # Safety
/// The request has been counted down, `owner` serves this thread, and `bin` is the size's.
#[inline(never)]
unsafe extern "C" fn from_next_word(size: usize, owner: &Owner, bin: usize) -> *mut u8 {
    // SAFETY: the promise is the same.
    unsafe { owner.advance(bin as Bin) }.map_or_else(|| slow::allocate_counted(size), Block::as_ptr)
}

#[inline(never)]
extern "C" fn from_stack(size: usize) -> *mut u8 {
    if !is_fast(size) {
        return slow::allocate(size, MIN_ALIGN, false);
    }
    // SAFETY: the size has been allowed, and the owner is the one that serves this thread.
    let block = unsafe {
        let bin = HEAP.strategy().known_bin(size);
        fast_local().count(size).and_then(|owner| owner.pop(bin))
    };
    block.map_or_else(|| slow::allocate_counted(size), Block::as_ptr)
}

/// Counts a request for `size` bytes down, and takes a block of `bin` if one is at hand.
///
/// # Safety
/// [`is_fast`] has allowed `size`, and `bin` is its own.
#[inline(always)]
unsafe fn take(size: usize, bin: Bin) -> Option<Block> {
    // SAFETY: the fast path is open, and the owner is the one that serves this thread.
    unsafe { fast_local().count(size).and_then(|owner| owner.take_any(bin)) }
}

/// As [`allocate`], and the bytes are zero.
#[inline(always)]
pub fn allocate_zeroed(size: usize) -> *mut u8 {
    if !is_fast(size) {
        return slow::allocate(size, MIN_ALIGN, true);
    }
    // SAFETY: the size has been allowed. The block is ours, and at least this long.
    unsafe {
        match take(size, HEAP.strategy().known_bin(size)) {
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
            return take(rounded, bin)
                .map_or_else(|| slow::allocate_counted_with(size, align, false), Block::as_ptr);
        }
    }
    slow::allocate(size, align, false)
}

/// As [`allocate_aligned`], and the bytes are zero.
#[inline]
pub fn allocate_aligned_zeroed(size: usize, align: usize) -> *mut u8 {
    if align <= MIN_ALIGN { allocate_zeroed(size) } else { slow::allocate(size, align, true) }
}

/// Frees a block. Null is ignored, and any other pointer that is not a live block stops the program.
///
/// # Safety
/// Nobody uses the block again.
#[inline(always)]
pub unsafe fn free(pointer: *mut u8) {
    // SAFETY: the page map answers only while the fast path is open, and the tag is this thread's.
    unsafe {
        let Some(entry) = HEAP.map().fast_entry(pointer.addr()) else { return slow::free(pointer) };
        let Some(span) = entry.record().map(Span::of) else { return slow::free(pointer) };
        let (product, tag, own) = (entry.product(pointer.addr()), span.tag(), fast_local().tag());
        if tag != own {
            cold_path();
            return if tag.is_stacked_for(own) {
                to_stack(pointer, span, product, entry.bin())
            } else {
                to_shared_span(pointer, span)
            };
        }
        match span.put_own(product) {
            Some(false) => {}
            Some(true) => {
                cold_path();
                slow::finish_free(pointer, span, Errand::Review)
            }
            None => slow::free(pointer),
        }
    }
}

/// # Safety
/// The page map has given `span` for the pointer while the fast path was open, and nobody uses the block again.
#[inline(never)]
unsafe extern "C" fn to_shared_span(pointer: *mut u8, span: Span) {
    // SAFETY: the fast path is open, and the block is found live first.
    unsafe {
        match span.live_index(pointer.addr()).filter(|_| !span.is_sampled()) {
            Some(index) => finish(pointer, span, span.put(index, fast_local().tag())),
            None => slow::free(pointer),
        }
    }
}

/// # Safety
/// As for [`to_shared_span`], and the span is a stacked one of the thread's own.
#[inline(always)]
unsafe fn to_stack(pointer: *mut u8, span: Span, product: usize, bin: Bin) {
    // SAFETY: the thread holds the span's owner, and the block is found live first.
    unsafe {
        let Some(index) = span.index_by(product) else { return slow::free(pointer) };
        if span.word(index).free_if_shared() >> (index % 64) & 1 == 1 {
            return slow::free(pointer);
        }
        finish(pointer, span, fast_local().owner().push(bin, span, index, pointer.addr()));
    }
}

/// # Safety
/// The errand is what freeing the block has just left.
#[inline(always)]
unsafe fn finish(pointer: *mut u8, span: Span, errand: Option<Errand>) {
    // SAFETY: the promise is the same.
    errand.inspect(|&errand| unsafe { slow::finish_free(pointer, span, errand) });
}

/// The span of the small block that `pointer` starts, if that is live beyond doubt.
#[inline(always)]
fn live_span(pointer: *mut u8) -> Option<Span> {
    HEAP.map()
        .fast_entry(pointer.addr())?
        .record()
        .map(Span::of)
        .filter(|span| span.live_index(pointer.addr()).is_some())
}

/// Resizes a block to `size` bytes, above zero. On failure returns null with `ENOMEM`, and the block
/// is as it was.
///
/// # Safety
/// On success the block is used only through the pointer returned.
#[inline(always)]
pub unsafe fn resize(pointer: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: the promise is the same.
    unsafe {
        match live_span(pointer) {
            Some(span) if HEAP.suits_small(span, size) => pointer,
            Some(span) if !is_growing(span.usable(), size) => move_small(pointer, size, span),
            _ => slow::resize(pointer, size),
        }
    }
}

/// # Safety
/// `pointer` is a live block of this span. On success it is not used again.
#[inline(never)]
unsafe extern "C" fn move_small(pointer: *mut u8, size: usize, span: Span) -> *mut u8 {
    // SAFETY: the block has its span's size.
    unsafe {
        let new = slow::copy_to_new(pointer, span.usable(), size, allocate);
        if new.is_null() {
            return if size <= span.usable() { pointer } else { new };
        }
        free(pointer);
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
    live_span(pointer).map_or_else(|| slow::usable_size(pointer), Span::usable)
}
