//! System calls made directly. Other preloads wrap `mmap` and allocate inside the wrapper, and libc's
//! wrappers write `errno`, which `free` must keep.

use super::arch;

/// An error number from the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

impl From<Errno> for std::io::Error {
    fn from(error: Errno) -> Self {
        Self::from_raw_os_error(error.0)
    }
}

/// Makes a system call with up to six arguments.
///
/// # Safety
/// The call, with these arguments, must not disturb memory that the program relies on.
#[inline]
pub unsafe fn syscall<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result<usize, Errno> {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    // SAFETY: the caller answers for the effects.
    let result = unsafe { arch::syscall(number, args) };
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as usize) }
}
