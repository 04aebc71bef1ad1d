//! Signals: blocking them, and standing in front of the program's handler for `SIGSEGV`.

use super::syscall::syscall;
use super::{arch, process};
use libc::{SA_NODEFER, SA_ONSTACK, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGSEGV, siginfo_t};
use std::ffi::{c_int, c_void};
use std::mem::{transmute, zeroed};
use std::ptr::{null, null_mut};

pub type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

pub fn with_all_blocked<T>(work: impl FnOnce() -> T) -> T {
    let (all, mut saved, set) = (u64::MAX, 0u64, libc::SIG_SETMASK as usize);
    // SAFETY: the kernel writes only `saved`.
    let _ = unsafe {
        syscall(libc::SYS_rt_sigprocmask, [set, &raw const all as usize, &raw mut saved as usize, 8])
    };
    let result = work();
    // SAFETY: the kernel only reads it.
    let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, [set, &raw const saved as usize, 0, 8]) };
    result
}

/// Without libc, which may keep a record of its own.
pub fn restore_default_directly(signal: c_int) {
    let action = [0usize; 4];
    // SAFETY: all zero is the default action, on every CPU.
    let _ = unsafe { syscall(libc::SYS_rt_sigaction, [signal as usize, action.as_ptr() as usize, 0, 8]) };
}

/// An access that the CPU refused.
pub struct Trap {
    pub address: usize,
    pub is_write: bool,
    /// The program counter, the stack pointer and the frame pointer.
    pub registers: [usize; 3],
    /// The register for a return address, if the CPU has one.
    pub link: Option<usize>,
}

impl Trap {
    /// `None` for a signal that a process has sent.
    ///
    /// # Safety
    /// These are the arguments of a handler for `SIGSEGV`. A handler that passes a signal on may leave them null.
    pub unsafe fn of(info: *const siginfo_t, context: *const c_void) -> Option<Self> {
        // SAFETY: the caller says so.
        unsafe {
            let info = info.as_ref().filter(|info| info.si_code > 0)?;
            let (registers, link, is_write) = arch::interrupted(context.cast::<libc::ucontext_t>().as_ref()?);
            Some(Self { address: info.si_addr().addr(), is_write, registers, link })
        }
    }
}

/// What the process does on `SIGSEGV`.
#[derive(Clone, Copy)]
pub struct Action(libc::sigaction);

impl Action {
    pub fn current() -> Option<Self> {
        Self::exchange(null())
    }

    /// Returns the one before.
    pub fn install(&self) -> Option<Self> {
        Self::exchange(&self.0)
    }

    fn exchange(new: *const libc::sigaction) -> Option<Self> {
        // SAFETY: all zero is an action, and libc writes only `old`.
        process::keeping_errno(|| unsafe {
            let mut old = zeroed();
            (libc::sigaction(SIGSEGV, new, &mut old) == 0).then_some(Self(old))
        })
    }

    pub fn calls(&self, handler: Handler) -> bool {
        self.0.sa_sigaction == handler as usize
    }

    pub fn is_like(&self, other: &Self) -> bool {
        (self.0.sa_sigaction, self.0.sa_flags) == (other.0.sa_sigaction, other.0.sa_flags)
    }

    /// An action that calls `handler` on the stack, and with the signals blocked, that this one asks for.
    pub fn through(mut self, handler: Handler) -> Self {
        if [SIG_DFL, SIG_IGN].contains(&self.0.sa_sigaction) {
            // Go insists on this, for its small stacks.
            self.0.sa_flags = SA_ONSTACK | SA_NODEFER | libc::SA_RESTART;
        }
        (self.0.sa_sigaction, self.0.sa_flags) = (handler as usize, self.0.sa_flags | SA_SIGINFO);
        self
    }

    /// Does what the kernel would have done. It has seen to `SA_RESETHAND` already.
    ///
    /// # Safety
    /// These are the arguments of a handler for `SIGSEGV`.
    pub unsafe fn perform(&self, info: *mut siginfo_t, context: *mut c_void) {
        // SAFETY: the caller says so, and the flags say which type the handler has.
        unsafe {
            let was_sent = info.as_ref().is_none_or(|info| info.si_code <= 0);
            match self.0.sa_sigaction {
                SIG_IGN if was_sent => {}
                SIG_DFL | SIG_IGN => {
                    // A fault happens again on return, so a core dump shows the instruction itself.
                    libc::sigaction(SIGSEGV, &zeroed(), null_mut());
                    if was_sent {
                        libc::raise(SIGSEGV);
                    }
                }
                handler if self.0.sa_flags & SA_SIGINFO != 0 => {
                    transmute::<usize, Handler>(handler)(SIGSEGV, info, context)
                }
                handler => transmute::<usize, unsafe extern "C" fn(c_int)>(handler)(SIGSEGV),
            }
        }
    }
}
