//! Keeps a signal to this command from catching it while it has a process's threads in hand.

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// Puts these signals off until it is dropped.
pub struct Deferred(Vec<(c_int, libc::sigaction)>);

static NOTED: AtomicI32 = AtomicI32::new(0);

extern "C" fn note(signal: c_int) {
    NOTED.store(signal, Relaxed);
}

impl Deferred {
    /// With these a terminal would stop this command, and so leave the threads stopped. They are dropped.
    pub fn stops() -> Self {
        Self::with(&[libc::SIGTSTP, libc::SIGTTIN, libc::SIGTTOU], libc::SIG_IGN)
    }

    /// These would end it between stopping a thread and mending the call that the stop interrupted.
    pub fn ends() -> Self {
        let handler = note as extern "C" fn(c_int);
        Self::with(&[libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT], handler as usize)
    }

    fn with(signals: &[c_int], handler: libc::sighandler_t) -> Self {
        // SAFETY: an action is plain numbers, and the only handler stores to an atomic.
        let replace = |&signal: &c_int| unsafe {
            let (mut action, mut before): (libc::sigaction, _) = (std::mem::zeroed(), std::mem::zeroed());
            (action.sa_sigaction, action.sa_flags) = (handler, libc::SA_RESTART);
            libc::sigaction(signal, &action, &mut before);
            (signal, before)
        };
        Self(signals.iter().map(replace).collect())
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        // SAFETY: each action is the one that was there. Signal 0 is not sent.
        unsafe {
            self.0
                .iter()
                .for_each(|(signal, before)| _ = libc::sigaction(*signal, before, std::ptr::null_mut()));
            libc::raise(NOTED.swap(0, Relaxed));
        }
    }
}
