//! Misuse of the heap: one line on stderr, then `abort`.

use crate::os::Line;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static STOPPING: AtomicBool = AtomicBool::new(false);

/// Whether a fault has been found.
#[inline]
pub fn is_stopping() -> bool {
    STOPPING.load(Relaxed)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The block is free already.
    Freed,
    Interior,
    Misaligned,
    Foreign,
    Overflow,
    Underflow,
    WriteAfterFree,
}

/// What the program was doing when the fault came to light.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Call {
    Malloc,
    Free,
    Realloc,
    UsableSize,
    Exit,
}

impl Fault {
    /// Stops the program. `size` is that of the block concerned, if it is known.
    #[cold]
    pub fn stop(self, call: Call, address: usize, size: Option<usize>) -> ! {
        let fault = match self {
            Self::Freed if call == Call::Free => "double free",
            Self::Freed => "use after free",
            Self::Interior => "interior pointer",
            Self::Misaligned => "misaligned pointer",
            Self::Foreign => "pointer not from this heap",
            Self::Overflow => "write past the end",
            Self::Underflow => "write before the start",
            Self::WriteAfterFree => "write after free",
        };
        let call = match call {
            Call::Malloc => "malloc",
            Call::Free => "free",
            Call::Realloc => "realloc",
            Call::UsableSize => "malloc_usable_size",
            Call::Exit => "exit",
        };
        match size {
            Some(size) => Line::print(format_args!("{call}({address:#x}): {fault} (block of {size} bytes)")),
            None => Line::print(format_args!("{call}({address:#x}): {fault}")),
        }
        STOPPING.store(true, Relaxed);
        std::process::abort()
    }
}
