//! First fit: `first_fit.h`, which also defines `malloc` and `free` as these.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fmt;

use super::{or_null, pass};
use crate::courses::first_fit::{Block, FIRST_FIT_BLOCK_SIZE};
use crate::os::Line;
use crate::structures::first_fit::{HEADER, Refusal};

static BLOCK: Block = Block::new();

/// The first chunk that holds `size` bytes, zeroed. Otherwise NULL, and a line on stderr that names
/// `file` and `line`.
///
/// # Safety
/// `file` is a string or NULL.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn first_fit_malloc(size: usize, file: *const c_char, line: c_int) -> *mut c_void {
    route!(first_fit_malloc => allocate)
}

/// # Safety
/// As for [`first_fit_malloc`].
unsafe extern "C" fn allocate(size: usize, file: *const c_char, line: c_int) -> *mut c_void {
    const LARGEST: usize = FIRST_FIT_BLOCK_SIZE - HEADER;
    // SAFETY: the caller's promise.
    let report = |cause| unsafe { complain_at(file, line, format_args!("malloc({size}): {cause}")) };
    let result = pass(|| BLOCK.allocate(size));
    match result {
        Ok(_) => {}
        Err(_) if size == 0 => report(format_args!("the size must be from 1 to {LARGEST}")),
        Err(_) if size > LARGEST => report(format_args!("no room: the largest request is {LARGEST} bytes")),
        Err(refusal) => report(format_args!("{refusal}")),
    }
    or_null(result.ok())
}

/// Zeroes a chunk and merges it with both neighbours. NULL is ignored; any other pointer that is not in use
/// gets a line on stderr that names `file` and `line`.
///
/// # Safety
/// `file` is a string or NULL, and nothing may use the memory afterwards.
#[unsafe(no_mangle)]
#[unsafe(naked)]
pub unsafe extern "C" fn first_fit_free(ptr: *mut c_void, file: *const c_char, line: c_int) {
    route!(first_fit_free => free)
}

/// # Safety
/// As for [`first_fit_free`].
unsafe extern "C" fn free(pointer: *mut c_void, file: *const c_char, line: c_int) {
    // SAFETY: the caller's promise.
    let report = |cause| unsafe { complain_at(file, line, format_args!("free({pointer:p}): {cause}")) };
    match pass(|| BLOCK.free(pointer.cast())) {
        Some(Ok(())) => {}
        Some(Err(refusal)) => report(format_args!("{refusal}")),
        None if pointer.is_null() => {}
        None => report(format_args!("the pointer is outside the {FIRST_FIT_BLOCK_SIZE}-byte block")),
    }
}

/// # Safety
/// `file` is a string or null.
unsafe fn complain_at(file: *const c_char, line: c_int, message: fmt::Arguments) {
    /// A line has a fixed size, so a longer path gives up its start to leave room for the cause.
    const LONGEST_PATH: usize = 256;
    // SAFETY: the caller's promise.
    let path = if file.is_null() { c"?" } else { unsafe { CStr::from_ptr(file) } }.to_bytes();
    let (cut, path) = path.split_at(path.len().saturating_sub(LONGEST_PATH));
    let dots = if cut.is_empty() { "" } else { "..." };
    let mut text = Line::new();
    let _ = fmt::write(&mut text, format_args!("{dots}{}:{line}: {message}", String::from_utf8_lossy(path)));
    text.send();
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NoRoom => out.write_str("no room: no free chunk is that large"),
            Self::NotAChunk => out.write_str("malloc did not return this pointer"),
            Self::AlreadyFree => out.write_str("double free"),
            Self::Damaged(offset) => write!(out, "the program has overwritten the header at offset {offset}"),
        }
    }
}
