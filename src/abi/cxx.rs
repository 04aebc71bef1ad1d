//! The twenty forms of C++'s `operator new` and `operator delete`.
//!
//! Four basic forms reach the heap: `new` and `delete`, plain and aligned. The standard defines each
//! of the others as a call to a simpler form, so that a program may replace the basic ones alone. Those
//! calls go through the global offset table, where a replacement takes our place.
//!
//! An exception must not cross a Rust frame, so the forms and the loop that throws are assembly.

use crate::heap;
use crate::host::cxx_runtime::{self, Throwing};
use std::arch::naked_asm;
use std::ptr::null_mut;

/// Stands for the alignment in the forms that take none.
const UNALIGNED: usize = 0;

/// Exports `$symbol` as a function with this assembly for its body.
macro_rules! operator {
    ($symbol:literal, $($body:tt)*) => {
        const _: () = {
            #[unsafe(naked)]
            #[unsafe(export_name = $symbol)]
            unsafe extern "C" fn operator() {
                naked_asm!(".cfi_startproc", $($body)*)
            }
        };
    };
}

/// A form that is one jump. `{symbol}.ours` names it even when a program has replaced `{symbol}`.
macro_rules! jump {
    ($symbol:literal, $instruction:expr $(, $function:path)?) => {
        operator!(
            $symbol,
            concat!(".globl ", $symbol, ".ours"),
            concat!(".hidden ", $symbol, ".ours"),
            concat!($symbol, ".ours:"),
            $instruction,
            ".cfi_endproc",
            $(sym $function,)?
        );
    };
}

/// A form that ends in `$function`.
macro_rules! basic {
    ($symbol:literal => $function:path) => {
        jump!($symbol, "jmp {}", $function);
    };
}

/// A form that ends in the process's `$simpler` form, which ignores any further arguments.
macro_rules! forward {
    ($symbol:literal => $simpler:literal) => {
        jump!($symbol, concat!("jmp [rip + ", $simpler, "@GOTPCREL]"));
    };
}

/// A nothrow form of `$throwing`, which is `$basic` or forwards to it. `$alignment` sets that argument.
macro_rules! nothrow {
    ($symbol:literal => $throwing:literal, $basic:literal, $alignment:literal) => {
        operator!(
            $symbol,
            $alignment,
            concat!("mov rdx, [rip + ", $throwing, "@GOTPCREL]"),
            concat!("lea rax, [rip + ", $throwing, ".ours]"),
            "cmp rax, rdx",
            "jne {replaced}",
            concat!("lea rax, [rip + ", $basic, ".ours]"),
            concat!("cmp rax, [rip + ", $basic, "@GOTPCREL]"),
            "jne {replaced}",
            "jmp {ours}",
            ".cfi_endproc",
            replaced = sym cxx_runtime::call_catching,
            ours = sym new_or_null,
        );
    };
}

// In these names `nw` is new, `na` new[], `dl` delete, `da` delete[], `Pv` the pointer and `m` a size.
#[cfg(all(panic = "abort", not(debug_assertions)))]
basic!("_Znwm" => new);
#[cfg(not(all(panic = "abort", not(debug_assertions))))]
jump!("_Znwm", "xor esi, esi; jmp {}", new_or_throw);
basic!("_ZnwmSt11align_val_t" => new_or_throw);
forward!("_Znam" => "_Znwm");
forward!("_ZnamSt11align_val_t" => "_ZnwmSt11align_val_t");
nothrow!("_ZnwmRKSt9nothrow_t" => "_Znwm", "_Znwm", "xor esi, esi");
nothrow!("_ZnamRKSt9nothrow_t" => "_Znam", "_Znwm", "xor esi, esi");
nothrow!("_ZnwmSt11align_val_tRKSt9nothrow_t" => "_ZnwmSt11align_val_t", "_ZnwmSt11align_val_t", "");
nothrow!("_ZnamSt11align_val_tRKSt9nothrow_t" => "_ZnamSt11align_val_t", "_ZnwmSt11align_val_t", "");

basic!("_ZdlPv" => delete);
basic!("_ZdlPvSt11align_val_t" => delete);
forward!("_ZdlPvm" => "_ZdlPv");
forward!("_ZdlPvRKSt9nothrow_t" => "_ZdlPv");
forward!("_ZdaPv" => "_ZdlPv");
forward!("_ZdaPvm" => "_ZdaPv");
forward!("_ZdaPvRKSt9nothrow_t" => "_ZdaPv");
forward!("_ZdaPvSt11align_val_t" => "_ZdlPvSt11align_val_t");
forward!("_ZdaPvSt11align_val_tRKSt9nothrow_t" => "_ZdaPvSt11align_val_t");
forward!("_ZdlPvSt11align_val_tRKSt9nothrow_t" => "_ZdlPvSt11align_val_t");
// The sized and aligned forms take the size first, so the alignment moves up.
jump!("_ZdlPvmSt11align_val_t", "mov rsi, rdx; jmp [rip + _ZdlPvSt11align_val_t@GOTPCREL]");
jump!("_ZdaPvmSt11align_val_t", "mov rsi, rdx; jmp [rip + _ZdaPvSt11align_val_t@GOTPCREL]");

/// Plain `new` with the fast path inline. Only for the release build: another may keep this frame, and
/// stop an exception at it.
///
/// # Safety
/// As for [`new_or_throw`].
#[cfg(all(panic = "abort", not(debug_assertions)))]
unsafe extern "C" fn new(size: usize) -> *mut u8 {
    let block = heap::allocate(size);
    // SAFETY: a tail call compiles to a jump, so this frame is gone before anything is thrown.
    if block.is_null() { unsafe { new_or_throw(size, UNALIGNED) } } else { block }
}

/// # Safety
/// `block` is null or a live block of this heap.
unsafe extern "C" fn delete(block: *mut u8) {
    // SAFETY: the caller's promise.
    unsafe { heap::free(block) }
}

extern "C" fn attempt(size: usize, alignment: usize) -> *mut u8 {
    match alignment {
        UNALIGNED => heap::allocate(size),
        _ if alignment.is_power_of_two() => heap::allocate_aligned(size, alignment),
        _ => null_mut(),
    }
}

/// Tries to allocate, and calls the new-handler after each failure. Throws when there is no handler.
///
/// # Safety
/// No Rust frame lies between this call and the code that catches.
#[unsafe(naked)]
unsafe extern "C" fn new_or_throw(size: usize, alignment: usize) -> *mut u8 {
    naked_asm!(
        ".cfi_startproc",
        "sub rsp, 24",
        ".cfi_adjust_cfa_offset 24",
        "mov [rsp], rdi",
        "mov [rsp + 8], rsi",
        "2:",
        "mov rdi, [rsp]",
        "mov rsi, [rsp + 8]",
        "call {attempt}",
        "test rax, rax",
        "jnz 4f",
        "call {new_handler}",
        "test rax, rax",
        "jz 3f",
        "call rax",
        "jmp 2b",
        "3:",
        "call {throw}",
        "4:",
        "add rsp, 24",
        ".cfi_adjust_cfa_offset -24",
        "ret",
        ".cfi_endproc",
        attempt = sym attempt,
        new_handler = sym cxx_runtime::new_handler,
        throw = sym cxx_runtime::throw_bad_alloc,
    )
}

/// The same loop for the nothrow forms. It throws nothing itself, so it needs no C++ runtime.
extern "C" fn new_or_null(size: usize, alignment: usize) -> *mut u8 {
    // SAFETY: a new-handler takes no arguments.
    let returns = |handler: Throwing| !unsafe { cxx_runtime::call_catching(0, 0, handler) }.threw;
    loop {
        let block = attempt(size, alignment);
        if !block.is_null() || !cxx_runtime::new_handler().is_some_and(returns) {
            return block;
        }
    }
}
