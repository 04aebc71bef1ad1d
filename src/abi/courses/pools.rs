//! Buffer pools: `pools.h`.

use std::ffi::{c_char, c_int, c_void};
use std::ptr;

use once_cell::sync::OnceCell;
use parking_lot::{Mutex, MutexGuard};

use super::{free_with, pass};
use crate::courses::pools::Pools;

/// What `xmalloc` returns on failure, as `(void *)SYSERR`.
pub const SYSERR: c_int = -1;

fn pools() -> MutexGuard<'static, Pools> {
    static POOLS: OnceCell<Box<Mutex<Pools>>> = OnceCell::new();
    POOLS.get_or_init(Box::default).lock()
}

/// Starts afresh, with no pools. It is optional.
///
/// # Safety
/// Nothing may use an earlier buffer afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn xmalloc_init() {
    route!(xmalloc_init => start_afresh)
}

extern "C" fn start_afresh() {
    pass(|| *pools() = Pools::default());
}

/// A 16-byte aligned buffer of 1 to `BP_MAXB` bytes, or `(void *)SYSERR`. It never waits for a buffer.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn xmalloc(size: c_int) -> *mut c_void {
    route!(xmalloc => allocate)
}

extern "C" fn allocate(size: c_int) -> *mut c_void {
    let buffer = usize::try_from(size).ok().and_then(|size| pass(|| pools().allocate(size)));
    buffer.map_or(ptr::without_provenance_mut(SYSERR as usize), <*mut u8>::cast)
}

/// Returns a buffer to its pool. NULL is ignored.
///
/// # Safety
/// Nothing may use the buffer afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn xfree(ptr: *mut c_void) {
    route!(xfree => free)
}

extern "C" fn free(pointer: *mut c_void) {
    free_with("xfree", pointer, |pointer| pools().free(pointer));
}

/// One line for each pool, or NULL if there is no memory for the text. The caller passes it to `free`.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub extern "C" fn xheap_snapshot() -> *mut c_char {
    route!(xheap_snapshot => snapshot)
}

extern "C" fn snapshot() -> *mut c_char {
    let mut text = pass(|| pools().to_string());
    text.push('\0');
    // SAFETY: the text ends in a NUL. libc copies it with whichever `malloc` the process uses.
    unsafe { libc::strdup(text.as_ptr().cast()) }
}
