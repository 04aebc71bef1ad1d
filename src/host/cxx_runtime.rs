//! The process's C++ runtime, reached without a link to it: its new-handler, throwing and catching.
//!
//! Only names of the Itanium C++ ABI are used, and they are looked up when they are needed, because
//! the runtime may arrive long after this library, or never.

use super::loader::Loader;
use crate::os::Line;
use std::arch::{asm, naked_asm};
use std::ffi::{c_char, c_int, c_void};
use std::mem::transmute;
use std::ptr::{NonNull, null};

/// The address of a symbol of the runtime, if there is one. A weak reference finds it in a static
/// program and in the libraries that a program starts with; the search finds one that came later.
macro_rules! runtime_symbol {
    ($name:literal) => {{
        let linked: *mut c_void;
        // SAFETY: reads one entry of the global offset table.
        unsafe {
            asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) linked,
                options(nostack, pure, readonly, preserves_flags),
            );
        }
        NonNull::new(linked).or_else(|| search($name))
    }};
}

/// The first definition of `name` in any loaded object. `dlsym` would not see one opened with `RTLD_LOCAL`.
fn search(name: &str) -> Option<NonNull<c_void>> {
    let mut found = None;
    Loader::hold(|loader| {
        loader.for_each_object(|object| found = found.or_else(|| object.definition(name.as_bytes())));
    });
    NonNull::new(found?.entry() as *mut c_void)
}

/// The address of a C++ function that may throw, which Rust code therefore must not call itself.
pub type Throwing = NonNull<c_void>;

/// `std::get_new_handler()`.
pub extern "C" fn new_handler() -> Option<Throwing> {
    let get = runtime_symbol!("_ZSt15get_new_handlerv")?;
    // SAFETY: this is the function's type, and it is `noexcept`.
    unsafe { transmute::<NonNull<c_void>, extern "C" fn() -> Option<Throwing>>(get)() }
}

/// `throw std::bad_alloc()`.
///
/// # Safety
/// No Rust frame lies between this call and the code that catches.
#[unsafe(naked)]
pub unsafe extern "C" fn throw_bad_alloc() -> ! {
    naked_asm!(
        ".cfi_startproc",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call {prepare}",
        "mov rdi, rax",
        "mov rax, rdx",
        "mov rsi, [rdi]",     // the exception's virtual table,
        "mov rsi, [rsi - 8]", // and the type that it names
        "xor edx, edx",       // nothing to destroy
        "call rax",
        "ud2",
        ".cfi_endproc",
        prepare = sym prepare_throw,
    )
}

/// An exception and the runtime's `__cxa_throw`, in two registers.
#[repr(C)]
struct Throw(*mut BadAlloc, Throwing);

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

extern "C" fn prepare_throw() -> Throw {
    new_bad_alloc().unwrap_or_else(|| {
        Line::print(format_args!("operator new: out of memory, and no C++ runtime to throw std::bad_alloc"));
        std::process::abort()
    })
}

fn new_bad_alloc() -> Option<Throw> {
    extern "C" fn destroy() {}
    extern "C" fn what() -> *const c_char {
        c"std::bad_alloc".as_ptr()
    }

    let throw = runtime_symbol!("__cxa_throw")?;
    let allocate = runtime_symbol!("__cxa_allocate_exception")?;
    let one_base = runtime_symbol!("_ZTVN10__cxxabiv120__si_class_type_infoE")?.as_ptr();
    let base = runtime_symbol!("_ZTISt9exception")?.as_ptr();
    let virtual_table = runtime_symbol!("_ZTVSt9bad_alloc");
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
        Some(Throw(exception, throw))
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
    naked_asm!(
        ".cfi_startproc",
        ".cfi_personality 0x1b, .Lcatch_personality", // 0x1b: a 32-bit relative address
        ".cfi_lsda 0x1b, .Lcatch_table",
        ".Lcatch_start:",
        "push rax",
        ".cfi_adjust_cfa_offset 8",
        "call rdx",
        "xor edx, edx",
        "jmp .Lcatch_done",
        ".Lcatch_landing:",
        "mov rdi, rax",
        "call {discard}",
        "xor eax, eax",
        "mov edx, 1",
        ".Lcatch_done:",
        "pop rcx",
        ".cfi_adjust_cfa_offset -8",
        "ret",
        ".cfi_endproc",
        ".Lcatch_personality:",
        "jmp {personality}",
        // The table that a C++ compiler would write for this function.
        ".pushsection .gcc_except_table, \"a\", @progbits",
        ".Lcatch_table:",
        ".byte 0xff",     // landing pads count from the function's start
        ".byte 0x03, 12", // types are 32 bits, and their list ends 12 bytes on
        ".byte 0x01, 4",  // call sites are LEB128, and take 4 bytes: start, length, landing pad, action
        ".byte 0, .Lcatch_landing - .Lcatch_start, .Lcatch_landing - .Lcatch_start, 1",
        ".byte 1, 0", // the one action: catch type 1,
        ".long 0",    // which is anything
        ".popsection",
        discard = sym discard_exception,
        personality = sym personality,
    )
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
    runtime_symbol!("__gxx_personality_v0").map_or(CONTINUE_UNWIND, |routine| {
        // SAFETY: this is the routine's type, and the arguments are the unwinder's own.
        unsafe {
            transmute::<NonNull<c_void>, Personality>(routine)(version, actions, class, exception, context)
        }
    })
}

/// The body of an empty `catch (...)`.
unsafe extern "C" fn discard_exception(exception: usize) {
    if let (Some(begin), Some(end)) =
        (runtime_symbol!("__cxa_begin_catch"), runtime_symbol!("__cxa_end_catch"))
    {
        // SAFETY: these are the functions' types, and the unwinder has just delivered `exception`.
        unsafe {
            transmute::<NonNull<c_void>, extern "C" fn(usize) -> usize>(begin)(exception);
            transmute::<NonNull<c_void>, extern "C" fn()>(end)();
        }
    }
}
