//! The process's C++ runtime, reached without a link to it: its new-handler, throwing and catching.
//!
//! Only names of the Itanium C++ ABI are used, and they are looked up when they are needed, because
//! the runtime may arrive long after this library, or never.

use super::loader::Loader;
use super::object::Name;
use crate::os::Line;
use crate::os::arch::{self, weak_address_of};
use std::ffi::{c_char, c_int, c_void};
use std::mem::transmute;
use std::ptr::{NonNull, null};

/// The address of a symbol of `$runtime`, if there is one. A weak reference finds it in a static
/// program and in the libraries that a program starts with; the search finds one that came later.
macro_rules! symbol {
    ($runtime:expr, $name:literal) => {
        NonNull::new(weak_address_of!($name)).or_else(|| $runtime.search($name))
    };
}

/// The address of a C++ function that may throw, which Rust code therefore must not call itself.
pub type Throwing = NonNull<c_void>;

/// The runtime that some code uses. Plugins of a C program may each have their own.
#[derive(Clone, Copy)]
pub struct Runtime {
    user: usize,
}

impl Runtime {
    pub fn of(code: usize) -> Self {
        Self { user: code }
    }

    /// The runtime that threw `exception`, which has left the address of its destructor in it.
    ///
    /// # Safety
    /// `exception` is an `_Unwind_Exception`.
    unsafe fn that_threw(exception: usize) -> Self {
        // SAFETY: that is its second word.
        Self::of(unsafe { *(exception as *const usize).add(1) })
    }

    /// `dlsym` would not see a runtime that was opened with `RTLD_LOCAL`.
    #[cold]
    fn search(self, name: &str) -> Option<NonNull<c_void>> {
        let name = Name::new(name.as_bytes());
        let found = Loader::hold(|loader| {
            loader.resolve(&loader.holder(self.user).unwrap_or(loader.program), &|object| {
                object.definition(name)
            })
        });
        NonNull::new(found??.entry() as *mut c_void)
    }

    /// `std::get_new_handler()`.
    pub fn new_handler(self) -> Option<Throwing> {
        let get = symbol!(self, "_ZSt15get_new_handlerv")?;
        // SAFETY: this is the function's type, and it is `noexcept`.
        unsafe { transmute::<NonNull<c_void>, extern "C" fn() -> Option<Throwing>>(get)() }
    }

    /// `__cxa_throw`, and the exception and the type with which it is `throw std::bad_alloc()`.
    #[cold]
    pub fn bad_alloc(self) -> [usize; 3] {
        new_bad_alloc(self).unwrap_or_else(|| {
            Line::print(format_args!(
                "operator new: out of memory, and no C++ runtime to throw std::bad_alloc"
            ));
            std::process::abort()
        })
    }
}

/// A `std::bad_alloc` is only its first word. The rest describes the class where the process does
/// not: a static link leaves out a class that the program never names, though `catch (...)` or
/// `catch (std::exception &)` must still work.
#[repr(C)]
struct BadAlloc {
    virtual_functions: *const c_void,
    /// The offset to the whole object, the type, two destructors and `what`.
    own_virtual_table: [*const c_void; 5],
    /// The virtual functions of a type with one base, the name, and the base.
    own_type: [*const c_void; 3],
}

/// A virtual table's functions follow two words of header.
fn functions_of(virtual_table: *const c_void) -> *const c_void {
    virtual_table.wrapping_byte_add(2 * size_of::<usize>())
}

fn new_bad_alloc(runtime: Runtime) -> Option<[usize; 3]> {
    extern "C" fn destroy() {}
    extern "C" fn what() -> *const c_char {
        c"std::bad_alloc".as_ptr()
    }

    let throw = symbol!(runtime, "__cxa_throw")?;
    let allocate = symbol!(runtime, "__cxa_allocate_exception")?;
    let one_base = symbol!(runtime, "_ZTVN10__cxxabiv120__si_class_type_infoE")?.as_ptr();
    let base = symbol!(runtime, "_ZTISt9exception")?.as_ptr();
    let virtual_table = symbol!(runtime, "_ZTVSt9bad_alloc");
    // SAFETY: this is the function's type. It never returns null: it has a reserve for when memory is out.
    unsafe {
        let allocate = transmute::<NonNull<c_void>, extern "C" fn(usize) -> *mut BadAlloc>(allocate);
        let exception = allocate(size_of::<BadAlloc>());
        let own_table = (&raw const (*exception).own_virtual_table).cast();
        let own_type = (&raw const (*exception).own_type).cast();
        exception.write(BadAlloc {
            virtual_functions: functions_of(virtual_table.map_or(own_table, |table| table.as_ptr())),
            own_virtual_table: [null(), own_type, destroy as _, destroy as _, what as _],
            own_type: [functions_of(one_base), c"St9bad_alloc".as_ptr().cast(), base],
        });
        // A virtual table names its type just before its functions.
        let class = *(*exception).virtual_functions.cast::<usize>().sub(1);
        Some([throw.as_ptr() as usize, exception as usize, class])
    }
}

/// How a call ended, in two registers.
#[repr(C)]
pub struct Outcome {
    /// What the function returned, or null if it threw.
    pub value: *mut u8,
    pub threw: bool,
}

/// `try { return function(first, second); } catch (...) {}`
///
/// # Safety
/// `function` may be called with these arguments, of which it may ignore any.
#[unsafe(naked)]
pub unsafe extern "C" fn call_catching(first: usize, second: usize, function: Throwing) -> Outcome {
    arch::call_catching!(personality, discard_exception)
}

/// Leaves the reading of `call_catching`'s table to the runtime that threw, which knows its unwinder.
unsafe extern "C" fn personality(
    version: c_int,
    actions: c_int,
    class: u64,
    exception: usize,
    context: usize,
) -> c_int {
    const CONTINUE_UNWIND: c_int = 8;
    type Personality = extern "C" fn(c_int, c_int, u64, usize, usize) -> c_int;
    // SAFETY: the unwinder passes the exception that is in flight.
    let runtime = unsafe { Runtime::that_threw(exception) };
    symbol!(runtime, "__gxx_personality_v0").map_or(CONTINUE_UNWIND, |routine| {
        // SAFETY: this is the routine's type, and the arguments are the unwinder's own.
        unsafe {
            transmute::<NonNull<c_void>, Personality>(routine)(version, actions, class, exception, context)
        }
    })
}

/// The body of an empty `catch (...)`.
unsafe extern "C" fn discard_exception(exception: usize) {
    // SAFETY: the unwinder has just delivered it.
    let runtime = unsafe { Runtime::that_threw(exception) };
    if let (Some(begin), Some(end)) =
        (symbol!(runtime, "__cxa_begin_catch"), symbol!(runtime, "__cxa_end_catch"))
    {
        // SAFETY: these are the functions' types, and the unwinder has just delivered `exception`.
        unsafe {
            transmute::<NonNull<c_void>, extern "C" fn(usize) -> usize>(begin)(exception);
            transmute::<NonNull<c_void>, extern "C" fn()>(end)();
        }
    }
}
