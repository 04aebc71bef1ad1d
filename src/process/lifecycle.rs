//! Start-up, `fork` and exit: what needs libc to be running.

use super::instance::{HEAP, has_static_tls, heap, local, open_fast_path};
use super::threads::{attached, hook_exits, unhook_exits};
use super::{checked, purger, records};
use crate::os::process;
use crate::{fault, host};

#[used]
#[unsafe(link_section = ".init_array.00100")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn constructor() {
        heap().policy().address_limit.set(process::address_limit());
        if host::has_static_tls() {
            // SAFETY: the loader has just said so.
            unsafe { open_fast_path() };
        }
        hook_exits();
        process::at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
        checked::start();
        if purger::is_wanted() {
            attached(false);
            purger::start();
        }
    }
    constructor
};

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = {
    extern "C" fn destructor() {
        checked::finish();
        unhook_exits();
        #[cfg(feature = "lock-times")]
        crate::os::timed_lock::print();
    }
    destructor
};

/// A plugin that has this heap inside it gives the memory back as it is unloaded. The low number puts this after
/// the plugin's other destructors.
#[used]
#[unsafe(link_section = ".fini_array.00100")]
static LAST_DESTRUCTOR: extern "C" fn() = {
    #[cold]
    #[inline(never)]
    fn release() {
        if !purger::is_wanted() && host::unloading::is_under_way() {
            // SAFETY: none of this code runs again. The static is all atomics and locks, so it may be changed.
            unsafe {
                HEAP.let_go(local());
                (&raw const HEAP).cast_mut().drop_in_place();
            }
        }
    }
    extern "C" fn destructor() {
        if !has_static_tls() {
            release();
        }
    }
    destructor
};

/// A crash handler may fork from inside a slow path, and so may one that a fault has started. Its child can
/// only `exec` or exit, and the heap is left alone.
fn is_inside() -> bool {
    fault::is_stopping() || local().is_inside()
}

extern "C" fn before_fork() {
    records::before_fork();
    if !is_inside() {
        heap().before_fork(local(), process::is_single_threaded());
    }
}

extern "C" fn after_fork_in_parent() {
    heap().after_fork_in_parent(local());
    records::after_fork_in_parent();
}

extern "C" fn after_fork_in_child() {
    records::after_fork_in_child();
    if !is_inside() {
        // SAFETY: this is the child's handler.
        unsafe { heap().after_fork_in_child(local()) };
        if purger::is_wanted() {
            purger::forget();
            heap().renumber(attached(false));
            purger::keep_running();
        }
    }
}
