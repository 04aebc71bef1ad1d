//! Resizing: in place where possible, and otherwise with room to grow.

use super::identify::{Block, Kind};
use super::{ARENA, blocks, lifecycle, observer};
use crate::arena::mark::Marker;
use crate::arena::{Entry, MAX_RUN};
use crate::strategy::MAX_SMALL;

/// Whether a small block of `len` bytes may stay as it is for `size`.
#[inline(always)]
pub fn suits_small(len: usize, size: usize) -> bool {
    size <= len && len <= 2 * size + 32
}

/// What to ask for when a block of `len` bytes must move to hold `size`. Growing by at least a
/// quarter keeps a long series of small steps linear.
#[inline]
pub fn with_headroom(len: usize, size: usize) -> usize {
    if size > len { size.max(len + len / 4) } else { size }
}

/// Allocates a new home for a block of `len` bytes, and copies to it. Returns null if there is none.
///
/// # Safety
/// `from` has `len` bytes.
#[inline]
unsafe fn copy_to_new(from: *mut u8, len: usize, size: usize) -> *mut u8 {
    let roomy = with_headroom(len, size);
    let mut new = super::allocate(roomy);
    if new.is_null() && roomy > size {
        new = super::allocate(size);
    }
    if !new.is_null() {
        // SAFETY: both blocks are this long, and they are different blocks.
        unsafe { new.copy_from_nonoverlapping(from, len.min(size)) };
    }
    new
}

/// # Safety
/// `pointer` is a live small block with this entry. On success it is not used again.
#[inline(never)]
pub unsafe extern "C" fn move_small(pointer: *mut u8, size: usize, entry: &Entry) -> *mut u8 {
    let (len, bin) = (entry.block_size(), entry.bin());
    // SAFETY: the caller says so.
    unsafe {
        let new = copy_to_new(pointer, len, size);
        if new.is_null() {
            return if size <= len { pointer } else { new };
        }
        blocks::free_small(pointer as usize, bin, Marker::get());
        new
    }
}

/// # Safety
/// The block is live. On success it is used only through the pointer returned.
pub unsafe fn resize(block: Block, size: usize) -> *mut u8 {
    let pointer = block.start as *mut u8;
    if size <= block.len && size >= block.len - block.len / 4 {
        return pointer;
    }
    // SAFETY: the caller says so.
    unsafe {
        // A mapping that shrinks to a scrap is not worth one of the process's limited number.
        let least = if block.kind == Kind::Mapped { (block.len / 8).min(MAX_RUN / 8) } else { 0 };
        if size > least.max(MAX_SMALL) && !matches!(block.kind, Kind::Small(_)) {
            observer::note_free(block.start);
            if let Some(start) = without_copying(block, size) {
                observer::note_resized(start, size);
                return start as *mut u8;
            }
        }
        let new = copy_to_new(pointer, block.len, size);
        if new.is_null() {
            return if size <= block.len { pointer } else { new };
        }
        blocks::free(block);
        new
    }
}

/// Resizes a large block where it lies, or a mapping by moving its pages.
///
/// # Safety
/// As for [`resize`].
unsafe fn without_copying(block: Block, size: usize) -> Option<usize> {
    let pass = lifecycle::enter()?;
    if block.kind == Kind::Mapped {
        // SAFETY: the caller says so.
        let remap = |size| unsafe { ARENA.remap_block(block.start, size, blocks::usage_for(size)) };
        blocks::make_way(&pass, size.saturating_sub(block.len));
        return remap(with_headroom(block.len, size)).or_else(|| blocks::retrying(&pass, || remap(size)));
    }
    let source = lifecycle::heap().strategy.source();
    let len = (size <= MAX_RUN).then(|| source.round(size))?;
    if len > block.len && !source.extend(&ARENA, block.start..block.end(), len) {
        return None;
    }
    ARENA.map().publish_large(block.start, len);
    if len < block.len {
        // SAFETY: the caller gives up the end of the block.
        unsafe { source.free(&ARENA, block.start + len..block.end()) };
    }
    Some(block.start)
}
