//! Hears of objects as they are loaded, to mend what the loader bound wrongly because of our exports.

use super::{advice, courses, fork_gate, standing};
use crate::host::loader::Loader;

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn constructor() {
        fork_gate::install();
        visit(|loader| {
            standing::find(loader);
            super::routes::start();
            advice::find_next(loader);
            #[cfg(target_env = "gnu")]
            glibc::LOADS.store(loader.loads, std::sync::atomic::Ordering::Relaxed);
        });
    }
    constructor
};

fn visit(more: impl Fn(&Loader)) {
    fork_gate::pass(|| {
        Loader::hold(|loader| {
            courses::restore(loader);
            more(loader);
        })
    });
}

#[cfg(target_env = "gnu")]
mod glibc {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use super::*;
    use crate::abi::deep_binding;
    use crate::os::arch;

    /// The loader's count when the last `dlopen` was dealt with.
    pub static LOADS: AtomicU64 = AtomicU64::new(0);

    /// Every object that has glibc's start files calls this name, if the process has it, after relocation and
    /// before its constructors. It is meant for `gprof`, and a program that is built for that keeps its own.
    #[unsafe(no_mangle)]
    #[unsafe(naked)]
    extern "C" fn __gmon_start__() {
        arch::with_caller!(starting)
    }

    extern "C" fn starting(_: usize, _: usize, caller: usize) {
        visit(|loader| {
            if standing::MALLOC_IS_OURS.load(Relaxed)
                && LOADS.load(Relaxed) != loader.loads
                && let Some(caller) = loader.holder(caller).filter(|caller| !loader.came_at_start(caller))
            {
                LOADS.store(loader.loads, Relaxed);
                deep_binding::redirect(loader, &caller);
            }
        });
    }
}

/// musl's start files call nothing. Its `dlopen`, unlike glibc's, does not care who calls it, so it can be
/// wrapped.
///
/// # Safety
/// As for the C function of this name.
#[cfg(all(target_env = "musl", not(target_feature = "crt-static")))]
#[unsafe(no_mangle)]
unsafe extern "C" fn dlopen(path: *const libc::c_char, mode: libc::c_int) -> *mut libc::c_void {
    type Open = unsafe extern "C" fn(*const libc::c_char, libc::c_int) -> *mut libc::c_void;
    // SAFETY: that is the function's type. A static program has none, and `dlerror` then says so.
    let handle = unsafe {
        let next: Option<Open> = std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"dlopen".as_ptr()));
        next.map_or(std::ptr::null_mut(), |open| open(path, mode))
    };
    visit(|_| {});
    handle
}
