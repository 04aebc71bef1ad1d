//! One line on stderr, formatted without allocating.

use super::syscall::{Errno, syscall};
use std::fmt;

/// A line of text. What does not fit is dropped.
pub struct Line {
    bytes: [u8; 512],
    len: usize,
}

impl Line {
    pub const fn new() -> Self {
        Self { bytes: [0; 512], len: 0 }
    }

    /// Prints `polymalloc: ` and a message.
    #[cold]
    pub fn print(message: fmt::Arguments) {
        let mut line = Self::new();
        let _ = fmt::write(&mut line, format_args!("polymalloc: {message}"));
        line.send();
    }

    /// Writes the text and a newline to stderr in one call, so that threads' lines do not mix.
    pub fn send(mut self) {
        self.bytes[self.len] = b'\n';
        let args = [libc::STDERR_FILENO as usize, self.bytes.as_ptr() as usize, self.len + 1];
        // SAFETY: the kernel only reads the bytes.
        while unsafe { syscall(libc::SYS_write, args) } == Err(Errno(libc::EINTR)) {}
    }
}

impl Default for Line {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let count = text.floor_char_boundary(self.bytes.len() - 1 - self.len);
        self.bytes[self.len..][..count].copy_from_slice(&text.as_bytes()[..count]);
        self.len += count;
        Ok(())
    }
}
