//! Page buckets: `buckets.h`.

use std::ffi::c_void;

use once_cell::sync::OnceCell;
use parking_lot::{Mutex, MutexGuard};

use super::{free_with, or_null, pass};
use crate::courses::buckets::Buckets;

fn buckets() -> MutexGuard<'static, Buckets> {
    static BUCKETS: OnceCell<Box<Mutex<Buckets>>> = OnceCell::new();
    BUCKETS.get_or_init(Box::default).lock()
}

/// Allocates from a page of the bucket that fits, or above 4080 bytes from pages of its own.
/// Returns NULL when `size` is 0 or the system has no memory.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn mymalloc(size: usize) -> *mut c_void {
    route!(mymalloc => allocate)
}

extern "C" fn allocate(size: usize) -> *mut c_void {
    or_null(pass(|| buckets().allocate(size)))
}

/// Frees what `mymalloc` returned, and unmaps its page if that is now empty. NULL is ignored.
///
/// # Safety
/// Nothing may use the memory afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn myfree(ptr: *mut c_void) {
    route!(myfree => free)
}

extern "C" fn free(pointer: *mut c_void) {
    free_with("myfree", pointer, |pointer| buckets().free(pointer));
}
