//! Tells whether a call into the heap may start a thread.
//!
//! glibc's loader allocates while its lists are half changed, and frees under a lock that `pthread_create` takes. It
//! holds another such lock while it waits for `dl_iterate_phdr` to end. musl does none of this.

use super::unwind::{Finder, Unwinder};
use crate::os::arch::weak_address_of;
use crate::os::process;

/// How many frames the loader's own calls may be away. Further up, it is only running a constructor.
const NEAR: usize = 12;

#[cold]
pub fn may_start_a_thread(is_freeing: bool) -> bool {
    if cfg!(target_env = "musl") {
        return true;
    }
    let finder = Finder::new();
    // In a static program the loader's code cannot be told from the rest. It frees only what other threads have had.
    let Some(loader) = code_of_loader().and_then(|code| finder.object_at(code)) else {
        return !is_freeing || process::is_single_threaded();
    };
    let Ok(mut unwinder) = Unwinder::new() else { return false };
    let mut callers = [0; 96];
    let depth = unwinder.walk(0, &mut callers);
    // SAFETY: libc stays loaded.
    let visitor = unsafe { finder.function_at(libc::dl_iterate_phdr as *const () as usize) };
    callers[..depth].iter().enumerate().all(|(away, call)| {
        !(away < NEAR && loader.addresses.contains(call)
            || visitor.as_ref().is_some_and(|it| it.contains(call)))
    })
}

/// Where debuggers set their breakpoint. `AT_BASE` would not do for a program that was started as `ld.so PROGRAM`.
fn code_of_loader() -> Option<usize> {
    let debug = Some(weak_address_of!("_r_debug").cast::<usize>()).filter(|debug| !debug.is_null())?;
    // SAFETY: these words of a `struct r_debug` do not change.
    let [breakpoint, loader_base] = [2, 4].map(|word| unsafe { debug.add(word).read() });
    (loader_base != 0).then_some(breakpoint)
}
