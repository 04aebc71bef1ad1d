//! The program's call of `exit`: a turn after all its handlers, and the frame that made the call.

use crate::os::arch::{self, address_of, dwarf};
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

/// What the function that called `exit` still holds.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Caller {
    pub stack_pointer: usize,
    pub registers: [usize; dwarf::PRESERVED.len()],
}

type Context = *mut c_void;

unsafe extern "C" {
    fn __cxa_atexit(handler: extern "C" fn(*mut c_void), argument: *mut c_void, object: *mut c_void)
    -> c_int;
    fn _Unwind_Backtrace(
        visit: unsafe extern "C" fn(Context, *mut Search) -> c_int,
        search: *mut Search,
    ) -> c_int;
    fn _Unwind_GetCFA(context: Context) -> usize;
    fn _Unwind_GetGR(context: Context, register: c_int) -> usize;
    fn _Unwind_GetRegionStart(context: Context) -> usize;
}

/// Handlers run in reverse order. One that is registered before `main`'s start files run, and for no object, comes
/// after every destructor too. The handler's code must stay loaded.
pub fn call_last(handler: extern "C" fn(*mut c_void)) {
    // SAFETY: libc only keeps the arguments.
    unsafe { __cxa_atexit(handler, null_mut(), null_mut()) };
}

#[repr(C)]
struct Search {
    found: Caller,
    is_next: bool,
}

/// For a handler of `exit`. The frames from here to there hold nothing of the program's but saved registers, and what
/// earlier calls left in their gaps. If `exit` cannot be found, they count too.
///
/// The C++ unwinder does this, since ours follows no registers. It takes locks, so this is not for use under `malloc`.
#[inline(never)]
pub fn caller() -> Caller {
    const GO_ON: c_int = 0;
    const STOP: c_int = 4;
    unsafe extern "C" fn visit(context: Context, search: *mut Search) -> c_int {
        // SAFETY: the unwinder passes its context and our search, and knows each register that calls preserve.
        unsafe {
            let search = &mut *search;
            let is_caller = std::mem::replace(
                &mut search.is_next,
                _Unwind_GetRegionStart(context) == address_of!("exit").addr(),
            );
            if is_caller || search.found.stack_pointer == 0 {
                let registers = dwarf::PRESERVED.map(|register| _Unwind_GetGR(context, register));
                search.found = Caller { stack_pointer: _Unwind_GetCFA(context), registers };
            }
            if is_caller { STOP } else { GO_ON }
        }
    }
    let mut search = Search { found: Caller::default(), is_next: false };
    // SAFETY: the search outlives the call.
    unsafe { _Unwind_Backtrace(visit, &raw mut search) };
    let [_, here, _] = arch::frame_registers();
    Caller { stack_pointer: search.found.stack_pointer.max(here), ..search.found }
}
