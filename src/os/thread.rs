//! Two words for each thread, a call when a thread ends, and starting a thread.
//!
//! `thread_local!` in a shared library goes through `__tls_get_addr`, which is slow and can call
//! `malloc`. The words here are initial-exec TLS: two loads, and small enough for `dlopen`.

use std::arch::{asm, global_asm};
use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// How many zero bytes can be read at [`blank`].
pub const BLANK_BYTES: usize = 20 << 10;

#[repr(align(64))]
struct Blank(#[expect(dead_code, reason = "read through `blank`")] UnsafeCell<[u8; BLANK_BYTES]>);

// SAFETY: nothing writes it. The cell only keeps its zeros out of the library's file.
unsafe impl Sync for Blank {}

static BLANK: Blank = Blank(UnsafeCell::new([0; BLANK_BYTES]));

global_asm!(
    ".pushsection .tdata.polymalloc_thread_slot,\"awT\",@progbits",
    ".p2align 3",
    ".globl polymalloc_thread_slot",
    ".hidden polymalloc_thread_slot",
    ".type polymalloc_thread_slot,@object",
    ".size polymalloc_thread_slot,16",
    "polymalloc_thread_slot: .quad {blank}, {blank}",
    ".popsection",
    blank = sym BLANK,
);

/// What each slot of a new thread holds: the address of zeros, so that a reader needs no null check.
#[inline]
pub fn blank() -> usize {
    &raw const BLANK as usize
}

/// One of the calling thread's two words, by its index.
pub struct Slot<const INDEX: usize>;

impl<const INDEX: usize> Slot<INDEX> {
    const OFFSET: usize = {
        assert!(INDEX < 2);
        INDEX * 8
    };

    #[inline(always)]
    pub fn get(&self) -> usize {
        let value;
        // SAFETY: this reads the calling thread's own copy of a word above.
        unsafe {
            asm!(
                "mov {}, qword ptr fs:[{} + {}]",
                lateout(reg) value,
                in(reg) slots(),
                const Self::OFFSET,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        value
    }

    pub fn set(&self, value: usize) {
        // SAFETY: this writes the calling thread's own copy of a word above.
        unsafe {
            asm!(
                "mov qword ptr fs:[{} + {}], {}",
                in(reg) slots(),
                const Self::OFFSET,
                in(reg) value,
                options(nostack, preserves_flags),
            );
        }
    }
}

/// Where the slots lie, from the thread pointer.
#[inline(always)]
fn slots() -> usize {
    let offset;
    // SAFETY: the loader writes this entry before any of our code runs.
    unsafe {
        asm!(
            "mov {}, qword ptr [rip + polymalloc_thread_slot@GOTTPOFF]",
            out(reg) offset,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    offset
}

/// A number that no other living thread has, and that is never zero. A later thread may get it again.
#[inline]
pub fn id() -> usize {
    let value;
    // SAFETY: the ABI keeps the address of the thread's control block in that block's first word.
    unsafe {
        asm!("mov {}, qword ptr fs:[0]", out(reg) value, options(pure, nomem, nostack, preserves_flags))
    };
    value
}

/// A function that runs in each thread that has armed it, as that thread ends.
#[derive(Clone, Copy)]
pub struct ExitHook(libc::pthread_key_t);

/// A process has one hook.
static RETIRED: AtomicBool = AtomicBool::new(false);

impl ExitHook {
    pub fn new(hook: unsafe extern "C" fn(*mut c_void)) -> Option<Self> {
        let mut key = 0;
        // SAFETY: libc writes only `key`, and allocates nothing.
        (unsafe { libc::pthread_key_create(&mut key, Some(hook)) } == 0).then_some(Self(key))
    }

    /// Calls the hook off for every thread, for good.
    pub fn retire(self) {
        RETIRED.store(true, Relaxed);
        // SAFETY: the key is live until now.
        unsafe { libc::pthread_key_delete(self.0) };
    }

    /// This may allocate.
    pub fn arm(self) {
        if RETIRED.load(Relaxed) {
            return;
        }
        // SAFETY: the key is live. The value only has to be other than null.
        super::process::keeping_errno(|| unsafe { libc::pthread_setspecific(self.0, std::ptr::dangling()) });
    }
}

/// Starts a detached thread that takes none of the program's signals. This allocates.
pub fn spawn(body: extern "C" fn(*mut c_void) -> *mut c_void) -> bool {
    let (mut all, mut saved, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit(), 0);
    // SAFETY: each value is written by one call before the next reads it.
    super::process::keeping_errno(|| unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), saved.as_mut_ptr());
        let started = libc::pthread_create(&mut thread, std::ptr::null(), body, std::ptr::null_mut()) == 0;
        libc::pthread_sigmask(libc::SIG_SETMASK, saved.as_ptr(), std::ptr::null_mut());
        started && libc::pthread_detach(thread) == 0
    })
}
