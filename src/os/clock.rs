//! A clock that is cheap enough to read inside `malloc`.
//!
//! It calls the kernel's vDSO itself. libc's `clock_gettime` may be another preload's, which may allocate.

use super::syscall::syscall;
use libc::{Elf64_Ehdr, Elf64_Shdr, Elf64_Sym, timespec};
use std::ffi::{CStr, c_int};
use std::slice;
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

    /// Milliseconds on a clock that never goes back, good to a few of them.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
        let address = Some(self.0.load(Relaxed)).filter(|&known| known != 0).unwrap_or_else(|| self.find());
        // SAFETY: both functions that `find` gives have this type, and write only `time`.
        unsafe { std::mem::transmute::<usize, Read>(address)(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
        time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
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

/// The vDSO is a whole ELF file, mapped as it lies.
fn in_vdso() -> Option<usize> {
    const SHT_DYNSYM: u32 = 11;
    // SAFETY: this only reads the auxiliary vector.
    let image = super::process::keeping_errno(|| unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) }) as usize;
    // SAFETY: the kernel wrote the file's header, and the sections and names that it leads to.
    unsafe {
        let header = (image as *const Elf64_Ehdr).as_ref()?;
        let sections = (image + header.e_shoff as usize) as *const Elf64_Shdr;
        let sections = slice::from_raw_parts(sections, header.e_shnum.into());
        let table = sections.iter().find(|section| section.sh_type == SHT_DYNSYM)?;
        let names = image + sections.get(table.sh_link as usize)?.sh_offset as usize;
        let symbols = (image + table.sh_offset as usize) as *const Elf64_Sym;
        let symbol = slice::from_raw_parts(symbols, table.sh_size as usize / size_of::<Elf64_Sym>())
            .iter()
            .find(|symbol| {
            CStr::from_ptr((names + symbol.st_name as usize) as _).to_bytes().ends_with(b"_clock_gettime")
        })?;
        let code = sections.get(usize::from(symbol.st_shndx))?;
        Some(image + (symbol.st_value - code.sh_addr + code.sh_offset) as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::process::now_ms;

    #[test]
    fn agrees_with_the_system_call() {
        let (before, read, after) = (now_ms(), Clock::new().now_ms(), now_ms());
        assert!((before..=after).contains(&read), "{before} {read} {after}");
    }
}
