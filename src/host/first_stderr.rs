//! The standard error that the process started with.
//!
//! Programs close their standard error before they exit, and may then open a data file under its number.
//! So a copy is kept, and a descriptor is written to only while it still is that first file.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::file::{self, File};
use crate::os::syscall::syscall;

const STDERR: usize = 2;

pub struct FirstStderr {
    identity: Option<(u64, u64)>,
    /// `STDERR` if there is no copy.
    copy: AtomicUsize,
}

impl FirstStderr {
    pub fn keep() -> Self {
        // High numbers first: programs and shell scripts pick low ones for themselves.
        let copy = [1000, 200, 10].into_iter().find_map(|lowest| {
            // SAFETY: makes a new descriptor and touches no memory.
            unsafe { syscall(libc::SYS_fcntl, [STDERR, libc::F_DUPFD_CLOEXEC as usize, lowest]) }.ok()
        });
        Self { identity: identity(STDERR), copy: copy.unwrap_or(STDERR).into() }
    }

    pub fn inode(&self) -> Option<u64> {
        self.identity.map(|(_, inode)| inode)
    }

    pub fn write(&self, text: &[u8]) {
        if let Some(descriptor) = [self.copy.load(Relaxed), STDERR].into_iter().find(|&open| self.is(open)) {
            let _ = file::write_all(descriptor, text);
        }
    }

    /// Closes the copy. In a daemon it would keep the starter's pipe open, and its reader waiting.
    pub fn close_copy(&self) {
        let copy = self.copy.swap(STDERR, Relaxed);
        if copy != STDERR && self.is(copy) {
            drop(File(copy));
        }
    }

    fn is(&self, descriptor: usize) -> bool {
        self.identity.is_some() && identity(descriptor) == self.identity
    }
}

/// Writes to whatever standard error is now.
pub fn write_to_current(text: &[u8]) {
    let _ = file::write_all(STDERR, text);
}

fn identity(descriptor: usize) -> Option<(u64, u64)> {
    file::open_status(descriptor).ok().map(|status| (status.st_dev, status.st_ino))
}
