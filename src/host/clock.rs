//! A clock that is cheap enough to read inside `malloc`.
//!
//! It calls the kernel's vDSO itself. libc's `clock_gettime` may be another preload's, which may allocate.

use super::object::{Name, Object};
use crate::os::syscall::syscall;
use crate::os::{arch, process};
use libc::timespec;
use std::ffi::c_int;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

type Read = unsafe extern "C" fn(c_int, *mut timespec) -> c_int;

/// All zero is a clock that has not been read yet.
pub struct Clock(AtomicUsize);

impl Clock {
    #[expect(clippy::new_without_default, reason = "a clock is made in a static")]
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Milliseconds, good to a few of them. The clock goes back only if the process is restored on another machine.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        let time = self.read(libc::CLOCK_MONOTONIC_COARSE);
        time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
    }

    /// Microseconds, which cost several times as much to read.
    pub fn now_us(&self) -> u64 {
        let time = self.read(libc::CLOCK_MONOTONIC);
        time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
    }

    #[inline]
    fn read(&self, clock: c_int) -> timespec {
        let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
        let address = Some(self.0.load(Relaxed)).filter(|&known| known != 0).unwrap_or_else(|| self.find());
        // SAFETY: both functions that `find` gives have this type, and write only `time`.
        unsafe { std::mem::transmute::<usize, Read>(address)(clock, &mut time) };
        time
    }

    #[cold]
    fn find(&self) -> usize {
        let address = in_vdso().unwrap_or(by_system_call as Read as usize);
        self.0.store(address, Relaxed);
        address
    }
}

unsafe extern "C" fn by_system_call(clock: c_int, time: *mut timespec) -> c_int {
    // SAFETY: the kernel writes only `time`.
    unsafe { syscall(libc::SYS_clock_gettime, [clock as usize, time as usize]) }.map_or(-1, |_| 0)
}

fn in_vdso() -> Option<usize> {
    let start = process::keeping_errno(|| process::auxiliary(libc::AT_SYSINFO_EHDR));
    // SAFETY: the kernel maps a whole ELF file there, for good.
    let vdso = (start != 0).then(|| unsafe { Object::mapped_at(start, 0, std::ptr::null()) })??;
    Some(vdso.definition(const { Name::new(arch::VDSO_CLOCK) })?.address)
        .filter(|&function| vdso.has_code_at(function))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::process::now_ms;

    #[test]
    fn agrees_with_the_system_call() {
        assert!(in_vdso().is_some());
        let (before, read, after) = (now_ms(), Clock::new().now_ms(), now_ms());
        assert!((before..=after).contains(&read), "{before} {read} {after}");
    }
}
