//! The calling thread: its identity, a call when it ends, and starting another.

use super::arch;
use super::syscall::syscall;
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// The thread pointer, from which static thread-locals lie at fixed distances. No other living thread has
/// the same, and it is never zero. A later thread may get it again.
#[inline(always)]
pub fn id() -> usize {
    arch::thread_pointer()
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
    /// The usual size, since the program's exit handlers run on its last thread.
    const STACK: usize = 8 << 20;
    let (mut all, mut saved) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each value is written by one call before the next reads it.
    super::process::keeping_errno(|| unsafe {
        // libc allocates under the lock of its default attributes, so those serve only if it rejects ours.
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK);
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), saved.as_mut_ptr());
        let mut create = |with| libc::pthread_create(thread.as_mut_ptr(), with, body, std::ptr::null_mut());
        let error = match create(attributes.as_ptr()) {
            libc::EINVAL => create(std::ptr::null()),
            error => error,
        };
        libc::pthread_sigmask(libc::SIG_SETMASK, saved.as_ptr(), std::ptr::null_mut());
        error == 0 && libc::pthread_detach(thread.assume_init()) == 0
    })
}

/// The kernel's number for the calling thread.
pub fn kernel_id() -> u32 {
    // SAFETY: this touches no memory.
    unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0) as u32
}

/// The same with no system call, from libc's record: the number is part of that of the thread's clock.
#[inline]
pub fn known_id() -> u32 {
    let mut clock = !0;
    // SAFETY: libc writes only `clock`.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    !clock as u32 >> 3
}

/// Whether this is a child of `vfork`. It runs in its parent's memory, where libc's record is of the parent's thread.
pub fn is_borrowed() -> bool {
    known_id() != kernel_id()
}

/// Whether this process has a copy of the memory of `parent`, which wrote its own id there.
pub fn was_forked_from(parent: usize) -> bool {
    super::process::id() != parent && !is_borrowed()
}

/// Whether the process still has the thread with this [`kernel_id`].
pub fn is_alive(kernel_id: u32) -> bool {
    // SAFETY: signal 0 is not sent.
    let outcome = unsafe { syscall(libc::SYS_tgkill, [super::process::id(), kernel_id as usize, 0]) };
    outcome != Err(super::syscall::Errno(libc::ESRCH))
}
