//! The process's one heap, and what the settings and `mallopt` make of it.
//!
//! Set-up happens on first use, which may come before any constructor. It neither allocates nor makes a
//! system call.

use crate::config::{self, Check, GLIBC_VARIABLES, parameter};
use crate::heap::{Heap, Local, OwnLocal};
use crate::os::thread;
use crate::strategy::MAX_SMALL;
use std::sync::Once;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicUsize};

/// The fast paths may use it before it is set up: it is then closed to them.
pub static HEAP: Heap = Heap::new();

/// What the fast paths read beside the heap. It has a cache line to itself.
#[repr(align(64))]
struct Fast {
    /// `malloc` looks for a block at hand for sizes below this. Zero sends every request to the slow path.
    below: AtomicUsize,
    /// Of those sizes, the ones below this have a cursor, and the rest a stack.
    cursors_below: AtomicUsize,
    /// Where each thread's [`Local`] lies, from its thread pointer; zero if that is not the same for all.
    offset: AtomicUsize,
    /// The byte of `M_PERTURB`, or zero.
    perturb: AtomicU8,
}

// Without this the compiler would store the fields apart.
#[used]
static FAST: Fast = Fast {
    below: AtomicUsize::new(0),
    cursors_below: AtomicUsize::new(0),
    offset: AtomicUsize::new(0),
    perturb: AtomicU8::new(0),
};

thread_local! {
    static LOCAL: Local = const { Local::new() };
}

static SET_UP: Once = Once::new();

#[inline]
pub fn is_set_up() -> bool {
    SET_UP.is_completed()
}

/// The heap, set up.
#[inline]
pub fn heap() -> &'static Heap {
    SET_UP.call_once(|| {
        let (settings, policy) = (config::get(), HEAP.policy());
        HEAP.configure(settings.strategy);
        policy.set_huge_pages(settings.huge_pages);
        settings.limit.inspect(|&limit| policy.limit.set(limit));
        settings.purge_ms.inspect(|&period| policy.period_ms.set(period as usize));
        for ((_, parameter), value) in GLIBC_VARIABLES.into_iter().zip(settings.glibc) {
            value.inspect(|&value| set(parameter, value));
        }
    });
    &HEAP
}

/// The program has asked the kernel to keep the memory at `address` from its children.
pub fn note_fork_advice(address: usize) {
    if HEAP.map().covers(address) {
        HEAP.policy().fork_advice.set(1);
    }
}

/// `mallopt`. A parameter for a mechanism that this heap does not have changes nothing.
pub fn tune(parameter: i32, value: i64) {
    heap();
    set(parameter, value);
}

fn set(parameter: i32, value: i64) {
    // As in glibc, a negative size is a very large one.
    let (policy, size) = (HEAP.policy(), value as usize);
    match parameter {
        parameter::TRIM_THRESHOLD => policy.trim_threshold.set(size),
        parameter::TOP_PAD => policy.top_pad.set(size),
        parameter::MMAP_THRESHOLD => policy.mmap_threshold.set(size),
        parameter::MMAP_MAX => policy.mmap_max.set(value.max(0) as usize),
        parameter::ARENA_MAX => policy.arena_max.set(size),
        parameter::PERTURB => {
            FAST.perturb.store(value as u8, Relaxed);
            set_fast_paths();
        }
        _ => {}
    }
}

#[inline]
pub fn perturb() -> Option<u8> {
    Some(FAST.perturb.load(Relaxed)).filter(|&byte| byte != 0)
}

/// Lets the fast paths find a thread's [`Local`] with no call.
///
/// `thread_local!` in a shared library goes through `__tls_get_addr`, which is slow and can call `malloc`. But
/// asking the linker for the fast model would keep a plugin from being loaded. So the offset is found here.
///
/// # Safety
/// This object's thread-locals are static: at the same distance from every thread's pointer.
pub unsafe fn open_fast_path() {
    heap();
    let address = LOCAL.with(|local| std::ptr::from_ref(local).expose_provenance());
    FAST.offset.store(address.wrapping_sub(thread::id()), Relaxed);
    set_fast_paths();
}

/// Whether [`open_fast_path`] was called.
#[inline]
pub fn has_static_tls() -> bool {
    FAST.offset.load(Relaxed) != 0
}

/// The fast paths stay closed while every block needs work, which is why that work costs them no branch.
fn set_fast_paths() {
    let is_checked = matches!(config::get().check, Check::Full | Check::Labels);
    let is_open = FAST.offset.load(Relaxed) != 0 && perturb().is_none() && !is_checked;
    FAST.below.store(if is_open { MAX_SMALL + 1 } else { 0 }, Release);
    FAST.cursors_below.store(if is_open { HEAP.strategy().stacked_from() } else { 0 }, Release);
    HEAP.map().set_fast(is_open);
}

/// Whether [`is_fast`] holds, and the size has a cursor.
#[inline(always)]
pub fn has_cursor(size: usize) -> bool {
    size < FAST.cursors_below.load(Acquire)
}

/// Whether the fast path serves `size`, which is then at most [`MAX_SMALL`].
#[inline(always)]
pub fn is_fast(size: usize) -> bool {
    size < FAST.below.load(Acquire)
}

/// # Safety
/// A fast path has been found open.
#[inline(always)]
pub unsafe fn fast_local() -> OwnLocal {
    // SAFETY: the offset was set before any fast path opened.
    unsafe { OwnLocal::at(FAST.offset.load(Relaxed)) }
}

/// The calling thread's state. It is not to be passed to another thread.
#[inline]
pub fn local<'a>() -> &'a Local {
    let local = match FAST.offset.load(Relaxed) {
        0 => LOCAL.with(std::ptr::from_ref),
        offset => std::ptr::with_exposed_provenance(thread::id().wrapping_add(offset)),
    };
    // SAFETY: a `Local` has no destructor, so it lasts as long as its thread.
    unsafe { &*local }
}
