//! Calls that come before libc's constructor: from the resolver of an indirect function, or from `.preinit_array`.
//!
//! Thread-locals may not exist yet. Our own calls to libc may not be bound, or may lead to a sanitizer that is half
//! set up. So each block is a mapping, which takes none of these. Later it is freed like any other.

use super::instance::{HEAP, is_set_up};
use crate::heap::Request;
use crate::os::arch::address_of;
use std::ptr::null_mut;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static HAS_SERVED: AtomicBool = AtomicBool::new(false);

pub fn has_served() -> bool {
    HAS_SERVED.load(Relaxed)
}

/// For a heap whose other blocks are fenced, and so never start where a mapping does.
#[inline]
pub fn may_have_served(pointer: *mut u8) -> bool {
    has_served() && pointer.addr().is_multiple_of(4096) && usable_size(pointer) > 0
}

/// Our start-up sets the heap up. Before that, only libc's constructor shows that the loader has finished.
#[inline]
pub fn is_now() -> bool {
    // SAFETY: this is null until we are relocated, and then the address of libc's variable.
    !is_set_up() && unsafe { address_of!("environ").cast::<usize>().as_ref() }.is_none_or(|&list| list == 0)
}

/// The block is zero.
#[cold]
pub fn allocate(request: Request) -> *mut u8 {
    HAS_SERVED.store(true, Relaxed);
    HEAP.allocate_in_extremity(request).map_or(null_mut(), |block| block.as_ptr())
}

#[cold]
pub fn usable_size(pointer: *mut u8) -> usize {
    HEAP.mapping_len(pointer.addr())
}

/// # Safety
/// Nobody uses the block again.
#[cold]
pub unsafe fn free(pointer: *mut u8) {
    // SAFETY: the caller says so.
    unsafe { HEAP.free_in_extremity(pointer.addr()) }
}

/// # Safety
/// On success the block is used only through the pointer returned.
#[cold]
pub unsafe fn resize(pointer: *mut u8, size: usize) -> *mut u8 {
    let new = allocate(Request::plain(size));
    if !new.is_null() {
        // SAFETY: both blocks have these bytes. They are copied one by one, or this would call `memcpy`.
        unsafe {
            (0..size.min(usable_size(pointer))).for_each(|at| new.add(at).write_volatile(*pointer.add(at)));
            free(pointer);
        }
    }
    new
}
