//! The course functions. Each file here becomes the header of its name in `include/polymalloc/`.
//!
//! Other libraries use these names too, so each export is only a signature and a [`route!`] to the
//! function below it. See [`binding`].

/// The body of the export `$name`: `$ours`, unless the caller means a function of its own.
macro_rules! route {
    ($name:ident => $ours:ident) => {
        crate::os::arch::trampoline!(
            super::binding::dispatch,
            super::binding::index_of(stringify!($name)),
            $ours
        )
    };
}

mod binding;
mod bitmap_buddy;
mod buckets;
mod buddy_slab;
mod first_fit;
mod pools;

use std::ffi::c_void;
use std::ptr;

pub(super) use binding::restore;

use super::fork_gate::pass;
use crate::courses::BadFree;
use crate::os::Line;

/// Runs `free` unless the pointer is null, and reports a refusal. Unlike the process heap, the course
/// allocators let the program go on.
fn free_with(function: &str, pointer: *mut c_void, free: impl FnOnce(*mut u8) -> Result<(), BadFree>) {
    if !pointer.is_null()
        && let Err(fault) = pass(|| free(pointer.cast()))
    {
        Line::print(format_args!("{function}({pointer:p}): {fault}"));
    }
}

fn or_null(pointer: Option<*mut u8>) -> *mut c_void {
    pointer.map_or(ptr::null_mut(), <*mut u8>::cast)
}
