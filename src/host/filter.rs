//! Passes text through another program, unseen by this one.
//!
//! `fork` would run handlers that allocate, and any child that has called `exec` sends its parent a `SIGCHLD`. So a
//! go-between, which sends no signal and is invisible to `wait`, starts the program and waits for it.

use crate::os::syscall::{Errno, syscall};
use crate::os::{Mapping, process, signal};
use std::ffi::{CStr, c_int, c_void};
use std::ptr::null;

const STACK: usize = 64 << 10;

struct Job<'a> {
    program: &'a CStr,
    argument: &'a CStr,
    text: &'a [u8],
}

/// Runs `program argument` with no environment, with `text` as its input and our stderr as its output. Returns
/// whether it succeeded.
pub fn to_stderr(program: &CStr, argument: &CStr, text: &[u8]) -> bool {
    // The children share our memory, so none of the program's handlers may run in them.
    process::keeping_errno(|| signal::with_all_blocked(|| run(go_between, &Job { program, argument, text })))
}

/// Runs `body` in a child that borrows this thread's place until it ends or calls `exec`.
fn run(body: extern "C" fn(*mut c_void) -> c_int, job: &Job) -> bool {
    let Some(stack) = Mapping::new(STACK) else { return false };
    let mut status: c_int = -1;
    // SAFETY: the stack and the job outlive the child's use of them. The kernel writes only `status`.
    unsafe {
        let (top, job) = (stack.start().add(STACK).cast(), std::ptr::from_ref(job).cast_mut().cast());
        let child = libc::clone(body, top, libc::CLONE_VM | libc::CLONE_VFORK, job);
        let wait = [child as usize, &raw mut status as usize, libc::__WALL as usize];
        while child > 0 && syscall(libc::SYS_wait4, wait) == Err(Errno(libc::EINTR)) {}
    }
    status == 0
}

extern "C" fn go_between(job: *mut c_void) -> c_int {
    // If the program ignores this signal, there would be no status to wait for.
    signal::restore_default_directly(libc::SIGCHLD);
    // SAFETY: `run` passes a job.
    c_int::from(!run(start, unsafe { &*job.cast() }))
}

/// Returns only if it fails.
extern "C" fn start(job: *mut c_void) -> c_int {
    // SAFETY: `run` passes a job. The descriptors are this child's own copies.
    let _ = (|| unsafe {
        let (Job { program, argument, text }, mut ends) = (&*job.cast::<Job>(), [0 as c_int; 2]);
        // With 0 closed and 1 open, the pipe's reading end gets number 0.
        syscall(libc::SYS_dup3, [2, 1, 0])?;
        let _ = syscall(libc::SYS_close, [0]);
        syscall(libc::SYS_pipe2, [ends.as_mut_ptr() as usize, libc::O_NONBLOCK as usize])?;
        let written = syscall(libc::SYS_write, [ends[1] as usize, text.as_ptr() as usize, text.len()])?;
        (written == text.len()).then_some(()).ok_or(Errno(libc::EAGAIN))?;
        syscall(libc::SYS_close, [ends[1] as usize])?;
        let arguments = [program.as_ptr(), argument.as_ptr(), null()];
        let [list, empty] = [&arguments[..], &arguments[2..]].map(|list| list.as_ptr() as usize);
        syscall(libc::SYS_execve, [program.as_ptr() as usize, list, empty])
    })();
    1
}
