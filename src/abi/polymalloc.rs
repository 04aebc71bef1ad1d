//! The functions of `polymalloc.h`.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use crate::config;
use crate::os::process::set_errno;
use crate::os::syscall::Errno;
use crate::process::{self, heap};
use crate::report::{self, SizeStatistics, Statistics};

/// The strategy of the process heap: "bucket", "buddy", "slab" or "pool".
#[unsafe(no_mangle)]
pub extern "C" fn polymalloc_strategy() -> *const c_char {
    config::get().strategy.c_name().as_ptr()
}

/// The version of the library that is loaded, as "MAJOR.MINOR.PATCH".
#[unsafe(no_mangle)]
pub extern "C" fn polymalloc_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

/// Fills in `stats`. This walks the heap, and other threads run on meanwhile. In a large heap, calls that follow each
/// other closely share one walk.
///
/// Pass `sizeof *stats` as `size`, and later versions can add fields without breaking your program. Returns
/// the number of bytes that this version knows and filled in. Any more are zeroed.
///
/// # Safety
/// `stats` is null or has room for `size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn polymalloc_get_stats(stats: *mut Statistics, size: usize) -> usize {
    // SAFETY: the caller has that room.
    if stats.is_null() { 0 } else { unsafe { copy_out(&report::statistics(heap()), stats.cast(), size) } }
}

/// Fills in up to `count` of `rows`, one for each block size that the heap has. Pass `sizeof *rows` as
/// `row_size`. Returns the number of sizes, which may be more than `count`; or 0 with `errno` set if there
/// is no memory to count them in.
///
/// # Safety
/// `rows` is null or has room for `count` times `row_size` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn polymalloc_get_size_stats(
    rows: *mut SizeStatistics,
    count: usize,
    row_size: usize,
) -> usize {
    let (_, sizes) =
        report::census_by_size(heap()).inspect_err(|error| set_errno(error.0)).unwrap_or_default();
    for (index, row) in sizes.iter().take(if rows.is_null() { 0 } else { count }).enumerate() {
        // SAFETY: this is one of the caller's `count` rows.
        unsafe { copy_out(row, rows.byte_add(index * row_size).cast(), row_size) };
    }
    sizes.len()
}

/// Writes a JSON report of the heap now, whole or not at all. `%p` in `path` is the process id. Returns 0,
/// or -1 with `errno` set.
///
/// # Safety
/// `path` is null or a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn polymalloc_write_report(path: *const c_char) -> c_int {
    // SAFETY: the caller's promise is the same.
    unsafe { write_to(path, process::write_report) }
}

/// Writes a heap profile for pprof, in the same way. Fails with `ENOTSUP` unless the program was started
/// with `POLYMALLOC_PROFILE` set, which turns sampling on.
///
/// # Safety
/// `path` is null or a C string.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn polymalloc_write_profile(path: *const c_char) -> c_int {
    // SAFETY: the caller's promise is the same.
    unsafe { write_to(path, process::write_profile) }
}

/// Copies as much of `value` as fits, zeroes the rest of the room, and returns the length copied.
///
/// # Safety
/// `to` has `room` writable bytes.
unsafe fn copy_out<T>(value: &T, to: *mut c_void, room: usize) -> usize {
    let known = room.min(size_of::<T>());
    // SAFETY: both ranges lie within the room, and the first within `value`.
    unsafe {
        to.copy_from_nonoverlapping(ptr::from_ref(value).cast(), known);
        to.add(known).write_bytes(0, room - known);
    }
    known
}

/// # Safety
/// `path` is null or a C string.
unsafe fn write_to(path: *const c_char, write: fn(&[u8]) -> Result<(), Errno>) -> c_int {
    // SAFETY: it is a C string.
    let path = (!path.is_null()).then(|| unsafe { CStr::from_ptr(path) }.to_bytes());
    let outcome = path.ok_or(Errno(libc::EINVAL)).and_then(write);
    outcome.inspect_err(|error| set_errno(error.0)).map_or(-1, |()| 0)
}
