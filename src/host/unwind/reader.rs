//! Reads words at addresses that may be wrong.

use crate::os::arch;
use crate::os::syscall::{Errno, syscall};

/// No CPU protects memory in smaller pieces.
const SMALLEST_PAGE: usize = 4096;

/// Hand-written unwind records can be wrong and a frame pointer is a guess, so each new page is checked
/// first: a bad address ends the walk, not the program.
#[derive(Default)]
pub struct Reader {
    readable_page: usize,
}

impl Reader {
    pub fn trusting(address: usize) -> Self {
        Self { readable_page: address / SMALLEST_PAGE }
    }

    pub fn read(&mut self, address: usize) -> Option<usize> {
        if address < SMALLEST_PAGE || !address.is_multiple_of(8) {
            return None;
        }
        if address / SMALLEST_PAGE != self.readable_page {
            // SAFETY: the kernel copies the signal set in, failing with EFAULT if it cannot, and only then
            // refuses the meaningless first argument. Nothing changes.
            let probe = unsafe { syscall(libc::SYS_rt_sigprocmask, [usize::MAX, address, 0, 8]) };
            if probe != Err(Errno(libc::EINVAL)) {
                return None;
            }
            *self = Self::trusting(address);
        }
        // SAFETY: the page is readable.
        Some(unsafe { arch::peek(address) })
    }
}
