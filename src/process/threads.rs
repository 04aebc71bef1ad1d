//! Giving a thread its slot on its first call, and taking it back when the thread ends.

use super::full::apart_from_inspection;
use super::instance::{heap, local};
use crate::heap::Local;
use crate::host;
use crate::os::thread::ExitHook;
use std::ffi::c_void;
use std::sync::OnceLock;

/// There is none before our constructor, after `dlmopen`, or if the program has used up libc's keys. The slot of
/// a thread that has ended then waits for another that gets its stack, and until then counts as asleep.
static EXIT_HOOK: OnceLock<ExitHook> = OnceLock::new();

pub fn hook_exits() {
    unsafe extern "C" fn detach(_: *mut c_void) {
        apart_from_inspection(|| heap().detach(local()));
    }
    if let Some(hook) = host::is_main_namespace().then(|| ExitHook::new(detach)).flatten() {
        EXIT_HOOK.get_or_init(|| hook);
        if local().has_slot() {
            hook.arm();
        }
    }
}

/// A plugin that has this heap inside it may be about to be unloaded.
pub fn unhook_exits() {
    EXIT_HOOK.get().inspect(|hook| hook.retire());
}

/// The calling thread's state, with a slot if it is to have one.
#[inline]
pub fn attached<'a>(is_freeing: bool) -> &'a Local {
    let local = local();
    if !local.has_slot() {
        attach(local, is_freeing);
    }
    local
}

#[cold]
fn attach(local: &Local, is_freeing: bool) {
    // In this order, because the second may allocate.
    if apart_from_inspection(|| heap().attach(local, crate::os::thread::id(), is_freeing)) {
        EXIT_HOOK.get().inspect(|hook| hook.arm());
    }
}
