//! What the kernel and the loader tell a process about itself.

use super::syscall::syscall;
use std::ffi::{CStr, c_char};

unsafe extern "C" {
    static environ: *const *const c_char;
}

/// An entry of the auxiliary vector that Linux always supplies, so that `errno` stays as it is.
pub fn auxiliary(key: libc::c_ulong) -> usize {
    // SAFETY: this only reads the vector.
    unsafe { libc::getauxval(key) as usize }
}

/// Whether the program is set-uid, set-gid or has gained capabilities.
pub fn is_privileged() -> bool {
    auxiliary(libc::AT_SECURE) != 0
}

/// The environment: null, or an array of C strings that ends with a null. This works before libc's constructor has run.
pub fn variables() -> *const *const c_char {
    // SAFETY: this only reads libc's variable.
    let list = unsafe { environ };
    #[cfg(target_env = "gnu")]
    if list.is_null() {
        return first_environment();
    }
    list
}

/// The `NAME=value` strings of the environment.
///
/// # Safety
/// No thread changes the environment while the strings are in use.
pub unsafe fn environment<'a>() -> impl Iterator<Item = &'a [u8]> {
    let mut next = variables();
    // SAFETY: the list holds C strings, and ends in a null.
    unsafe {
        std::iter::from_fn(move || {
            let entry = *next.as_ref().filter(|entry| !entry.is_null())?;
            next = next.add(1);
            Some(CStr::from_ptr(entry).to_bytes())
        })
    }
}

/// The list that the kernel made, until glibc's constructor has run; and then null.
#[cfg(target_env = "gnu")]
fn first_environment() -> *const *const c_char {
    unsafe extern "C" {
        /// Where the loader found `argc`, with the arguments and the environment above it.
        static __libc_stack_end: *const usize;
        /// The constructor sets this too. If only `environ` is missing, the program has cleared it.
        static program_invocation_name: *const c_char;
    }
    // SAFETY: the name is null or a C string, and the stack is as the kernel laid it out.
    unsafe {
        let has_run = program_invocation_name.as_ref().is_some_and(|&first| first != 0);
        if has_run { std::ptr::null() } else { __libc_stack_end.add(*__libc_stack_end + 2).cast() }
    }
}

/// A number that differs for each process and each `salt`, with no system call. Not for cryptography.
pub fn random(salt: usize) -> usize {
    // SAFETY: the kernel leaves 16 random bytes there for the life of the process.
    let [low, high] = unsafe { (auxiliary(libc::AT_RANDOM) as *const [usize; 2]).read_unaligned() };
    // libc's stack and pointer guards are these same bytes, so both halves are folded beyond recovery.
    let fold = |a: usize, b: usize| {
        let product = a as u128 * b as u128;
        product as usize ^ (product >> 64) as usize
    };
    fold(fold(low ^ salt, super::hash::GOLDEN) ^ high, 0xd6e8_feb8_6659_fd93)
}

/// Milliseconds on a clock that never goes back, good to a few of them.
pub fn now_ms() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let args = [libc::CLOCK_MONOTONIC_COARSE as usize, &raw mut time as usize];
    // SAFETY: the kernel writes only `time`.
    let _ = unsafe { syscall(libc::SYS_clock_gettime, args) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

pub fn id() -> usize {
    // SAFETY: this touches no memory.
    unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0)
}

/// The lower of `ulimit -v` and `ulimit -d`, in bytes.
pub fn address_limit() -> usize {
    let limit_of = |resource: usize| {
        let mut soft_and_hard = [usize::MAX; 2];
        // SAFETY: the kernel writes only those two words.
        let _ = unsafe { syscall(libc::SYS_prlimit64, [0, resource, 0, &raw mut soft_and_hard as usize]) };
        soft_and_hard[0]
    };
    limit_of(libc::RLIMIT_AS as usize).min(limit_of(libc::RLIMIT_DATA as usize))
}

/// Whether the process is known never to have had a second thread. glibc says so from 2.32 on.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    let flag = super::arch::weak_address_of!("__libc_single_threaded").cast::<u8>();
    // SAFETY: this is the address of glibc's flag, or null.
    !flag.is_null() && unsafe { *flag } != 0
}

pub fn set_errno(value: i32) {
    // SAFETY: libc gives each thread a valid location.
    unsafe { *libc::__errno_location() = value };
}

/// Runs `work`, which calls libc, and leaves `errno` as it was.
pub fn keeping_errno<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: libc gives each thread a valid location.
    let saved = unsafe { *libc::__errno_location() };
    let result = work();
    set_errno(saved);
    result
}

/// Registers handlers around `fork`. This may allocate.
pub fn at_fork(
    before: unsafe extern "C" fn(),
    parent: unsafe extern "C" fn(),
    child: unsafe extern "C" fn(),
) {
    // SAFETY: the handlers are functions of this library, which is never unloaded.
    unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
}
