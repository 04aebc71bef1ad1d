//! Where the fast paths go when they cannot finish. The checks and the sampling branch off here.
//!
//! The entry points are `extern "C"`, which tells the compiler that they do not unwind, so that the
//! fast paths reach them by a jump and need no stack frame.

use super::blocks::{self, Request};
use super::{ARENA, bins, checked, identify, lifecycle, observer, resizing};
use crate::fault::Call;
use crate::os::process;

#[cold]
#[inline(never)]
pub extern "C" fn allocate(size: usize) -> *mut u8 {
    match observer::between_samples(size) {
        Some(block) => block as *mut u8,
        None => allocate_uncached(size),
    }
}

#[cold]
#[inline(never)]
extern "C" fn allocate_uncached(size: usize) -> *mut u8 {
    // Most often a known bin has run empty.
    if let Some(block) = bins::fast(size).filter(|&bin| bin != 0).and_then(blocks::refill) {
        observer::note_growth();
        return block as *mut u8;
    }
    allocate_with(size, super::MIN_ALIGN, false)
}

#[cold]
#[inline(never)]
pub extern "C" fn allocate_zeroed(size: usize) -> *mut u8 {
    match observer::between_samples(size) {
        // SAFETY: the block is ours, and at least this long.
        Some(block) => unsafe { blocks::zero_small(block, size) },
        None => allocate_with(size, super::MIN_ALIGN, true),
    }
}

#[inline(never)]
pub extern "C" fn allocate_with(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    let request = Request { size, align, zeroed };
    or_out_of_memory(if lifecycle::heap().full_checks {
        checked::allocate(request)
    } else {
        observer::allocate(request)
    })
}

/// # Safety
/// See [`super::free`].
#[cold]
#[inline(never)]
pub unsafe extern "C" fn free(pointer: *mut u8) {
    if !pointer.is_null() {
        // SAFETY: the caller says so.
        unsafe { free_for(pointer as usize, Call::Free) };
    }
}

/// # Safety
/// See [`super::free`].
#[inline(never)]
pub unsafe extern "C" fn free_for(address: usize, call: Call) {
    // SAFETY: the caller gives the block up.
    unsafe {
        if lifecycle::heap().full_checks {
            checked::free(address, call);
        } else {
            blocks::free(identify::live_block(address, call));
        }
    }
}

/// # Safety
/// See [`super::resize()`].
#[inline(never)]
pub unsafe extern "C" fn resize(pointer: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: the caller says so.
    unsafe {
        if lifecycle::heap().full_checks {
            or_out_of_memory(checked::resize(pointer as usize, size))
        } else {
            resizing::resize(identify::live_block(pointer as usize, Call::Realloc), size)
        }
    }
}

#[cold]
pub fn usable_size(pointer: *mut u8) -> usize {
    match pointer as usize {
        0 => 0,
        address if lifecycle::heap().full_checks => checked::usable_size(address),
        address => identify::live_block(address, Call::UsableSize).len,
    }
}

/// Gives back all the memory that it can. Returns whether there was any.
pub fn trim() -> bool {
    let strategy = lifecycle::heap().strategy;
    let Some(pass) = lifecycle::enter() else { return false };
    let before = ARENA.given_back();
    blocks::empty_caches(&pass);
    ARENA.trim();
    strategy.trim();
    ARENA.given_back() > before
}

#[inline]
fn or_out_of_memory(block: Option<usize>) -> *mut u8 {
    if block.is_none() {
        process::set_errno(libc::ENOMEM);
    }
    block.unwrap_or(0) as *mut u8
}
