//! Tells `dlclose` from `exit`. Both run a library's destructors, but at exit other threads may run on.
//!
//! The order of `atexit` handlers usually differs between the two, but not for a library that was opened
//! before `main`. The stack always does.

use super::loader::Loader;
use super::object::Name;
use super::unwind::Unwinder;

/// Whether the caller, a destructor, was called by `dlclose`. If that cannot be found out, the answer is no.
#[cold]
#[inline(never)]
pub fn is_under_way() -> bool {
    let mut callers = [0; 24];
    let depth = Unwinder::new().map_or(0, |mut unwinder| unwinder.walk(0, &mut callers));
    let is_in_dlclose = |&call: &usize| {
        let function =
            Loader::hold(|loader| loader.holder(call)?.definition(Name::new(b"dlclose"))).flatten();
        function.is_some_and(|function| call.wrapping_sub(function.address) < function.size)
    };
    callers[..depth].iter().any(is_in_dlclose)
}
