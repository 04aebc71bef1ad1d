//! Misuse of the heap: its kinds, and the line on stderr with which it stops the program.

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
    ReadPastEnd,
    ReadBeforeStart,
    ReadAfterFree,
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
    Trim,
    Delete,
    DeleteArray,
    /// A load or a store.
    Access,
}

impl Call {
    pub fn name(self) -> &'static str {
        match self {
            Self::Malloc => "malloc",
            Self::Free => "free",
            Self::Realloc => "realloc",
            Self::UsableSize => "malloc_usable_size",
            Self::Exit => "exit",
            Self::Trim => "malloc_trim",
            Self::Delete => "delete",
            Self::DeleteArray => "delete[]",
            Self::Access => "access",
        }
    }
}

impl Fault {
    /// Stops the program. `size` is that of the block concerned, if it is known.
    #[cold]
    pub fn stop(self, call: Call, address: usize, size: Option<usize>) -> ! {
        self.announce(call, address, size);
        abort()
    }

    /// Prints the first line.
    #[cold]
    pub fn announce(self, call: Call, address: usize, size: Option<usize>) {
        // The line is the same in every mode, and the default mode cannot tell `delete` from `free`.
        let call = if matches!(call, Call::Delete | Call::DeleteArray) { Call::Free } else { call };
        let fault = match self {
            Self::Freed if call == Call::Free => "double free",
            Self::Freed => "use after free",
            Self::Interior => "interior pointer",
            Self::Misaligned => "misaligned pointer",
            Self::Foreign => "pointer not from this heap",
            Self::Overflow => "write past the end",
            Self::Underflow => "write before the start",
            Self::WriteAfterFree => "write after free",
            Self::ReadPastEnd => "read past the end",
            Self::ReadBeforeStart => "read before the start",
            Self::ReadAfterFree => "read after free",
        };
        let call = call.name();
        match size {
            Some(size) => Line::print(format_args!("{call}({address:#x}): {fault} (block of {size} bytes)")),
            None => Line::print(format_args!("{call}({address:#x}): {fault}")),
        }
    }
}

#[cold]
pub fn abort() -> ! {
    STOPPING.store(true, Relaxed);
    std::process::abort()
}
