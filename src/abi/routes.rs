//! Where the forms of `new` and `delete` that only jump to a simpler one go. That is chosen at start-up, so it
//! costs no branch. Under `POLYMALLOC_CHECK=full`, each form tells the heap which it is.

use super::cxx::{IS_CHECKING, NEW_IS_DIRECT, step};
use super::standing::{CAME_LATE, MALLOC_IS_OURS};
use crate::checks::Family;
use crate::fault::Call;
use crate::os::arch::{self, address_of};
use crate::process::checked;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// `free_sized` has more to do than call `free`: we came late, or its size is checked.
pub static SIZED_FREE_IS_SPECIAL: AtomicBool = AtomicBool::new(false);

macro_rules! are_ours {
    ($($symbol:literal),*) => { $(address_of!($symbol) == address_of!(concat!($symbol, ".ours")))&&* };
}

macro_rules! point {
    ($($symbol:literal => $function:expr,)*) => {$(
        // SAFETY: the word is ours, and the function takes the form's arguments.
        unsafe { address_of!(concat!($symbol, ".next")).cast::<*const ()>().write_volatile($function as _) };
    )*};
}

/// Comes after [`super::standing::find`].
#[inline]
pub fn start() {
    let is_ours = MALLOC_IS_OURS.load(Relaxed);
    let is_rerouted = is_ours && checked::is_on() && reroute();
    NEW_IS_DIRECT.store(is_ours && !is_rerouted, Relaxed);
    SIZED_FREE_IS_SPECIAL.store(CAME_LATE.load(Relaxed) || is_ours && checked::is_on(), Relaxed);
    if !is_rerouted {
        shorten();
    }
}

/// A form that leads to another of ours goes straight to where that one does.
fn shorten() {
    if are_ours!("_ZdlPv") {
        point! { "_ZdlPvm" => address_of!("free"), "_ZdaPv" => address_of!("free"), }
        if are_ours!("_ZdaPv") {
            point! { "_ZdaPvm" => address_of!("free"), }
        }
    }
}

/// A program that replaces some operators pairs them with `malloc` and `free` as it sees fit, and is left alone.
#[cold]
#[inline(never)]
fn reroute() -> bool {
    if !are_ours!("_Znwm", "_Znam", "_ZnwmSt11align_val_t", "_ZnamSt11align_val_t")
        || !are_ours!("_ZdlPv", "_ZdaPv", "_ZdlPvSt11align_val_t", "_ZdaPvSt11align_val_t")
    {
        return false;
    }
    // The nothrow forms of `delete` come by way of these.
    point! {
        "_Znam" => new_array,
        "_ZnamSt11align_val_t" => new_aligned_array,
        "_ZdlPv" => delete::<false>,
        "_ZdaPv" => delete::<true>,
        "_ZdlPvm" => delete_sized::<false>,
        "_ZdaPvm" => delete_sized::<true>,
        "_ZdlPvmSt11align_val_t" => delete_aligned_sized::<false>,
        "_ZdaPvmSt11align_val_t" => delete_aligned_sized::<true>,
        "_ZdlPvSt11align_val_t" => delete_aligned::<false>,
        "_ZdaPvSt11align_val_t" => delete_aligned::<true>,
    }
    IS_CHECKING.store(true, Relaxed);
    checked::expect_families();
    true
}

#[unsafe(naked)]
unsafe extern "C" fn new_array() {
    static NEVER: u8 = 0;
    arch::branch!(NEVER, new_aligned_array, new_aligned_array, "")
}

#[unsafe(naked)]
unsafe extern "C" fn new_aligned_array() {
    arch::retry!(step::<true>)
}

unsafe extern "C" fn delete<const IS_ARRAY: bool>(block: *mut u8) {
    // SAFETY: the caller gives the block up.
    unsafe { checked_delete(block, IS_ARRAY, None, 1) }
}

unsafe extern "C" fn delete_sized<const IS_ARRAY: bool>(block: *mut u8, size: usize) {
    // SAFETY: the caller gives the block up.
    unsafe { checked_delete(block, IS_ARRAY, Some(size), 1) }
}

unsafe extern "C" fn delete_aligned<const IS_ARRAY: bool>(block: *mut u8, alignment: usize) {
    // SAFETY: the caller gives the block up.
    unsafe { checked_delete(block, IS_ARRAY, None, alignment) }
}

/// The form has moved its size behind the alignment.
unsafe extern "C" fn delete_aligned_sized<const IS_ARRAY: bool>(
    block: *mut u8,
    alignment: usize,
    size: usize,
) {
    // SAFETY: the caller gives the block up.
    unsafe { checked_delete(block, IS_ARRAY, Some(size), alignment) }
}

/// # Safety
/// Nobody uses the block again.
#[inline(always)]
unsafe fn checked_delete(block: *mut u8, is_array: bool, size: Option<usize>, alignment: usize) {
    let (call, family) =
        if is_array { (Call::DeleteArray, Family::NewArray) } else { (Call::Delete, Family::New) };
    // SAFETY: the caller says so.
    unsafe { checked::free(block, call, family, alignment, size) }
}
