//! `madvise`, wrapped for the advice that changes what a child of `fork` finds.
//!
//! glibc unmaps a large block when it is freed, and such advice goes with it. Our heap uses the addresses again,
//! so it must take the advice back. That costs system calls, which only a program that gives any should pay.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::host::loader::Loader;
use crate::host::object::Name;
use crate::os::process::set_errno;
use crate::os::syscall::syscall;
use crate::process;

/// The `madvise` after ours, which may be another preload's. A static program has none.
static NEXT: AtomicUsize = AtomicUsize::new(0);

pub fn find_next(loader: &Loader) {
    const MADVISE: Name = Name::new(b"madvise");
    let Some(ours) = loader.ours() else { return };
    let next = loader.find(ours.rank + 1, &mut |object| object.definition(MADVISE).is_some());
    NEXT.store(next.and_then(|object| object.definition(MADVISE)).map_or(0, |next| next.entry()), Relaxed);
}

/// # Safety
/// As for the C function of this name.
#[unsafe(no_mangle)]
unsafe extern "C" fn madvise(address: *mut c_void, len: usize, advice: c_int) -> c_int {
    if matches!(advice, libc::MADV_DONTFORK | libc::MADV_WIPEONFORK) {
        process::note_fork_advice(address.addr());
    }
    // SAFETY: that is the function's type, and the call is the caller's own.
    unsafe {
        type Advise = unsafe extern "C" fn(*mut c_void, usize, c_int) -> c_int;
        if let Some(next) = std::mem::transmute::<usize, Option<Advise>>(NEXT.load(Relaxed)) {
            return next(address, len, advice);
        }
        let outcome = syscall(libc::SYS_madvise, [address.addr(), len, advice as usize]);
        outcome.inspect_err(|error| set_errno(error.0)).map_or(-1, |_| 0)
    }
}
