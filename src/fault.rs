//! Misuse of the heap: one line on stderr, any details, then `abort`.

use crate::host::{filter, first_stderr};
use crate::os::mapped::Bytes;
use crate::os::{Line, futex, process, thread};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

static STOPPING: AtomicBool = AtomicBool::new(false);
/// The process and the thread that are printing a diagnosis, or zero.
static SPEAKER: AtomicUsize = AtomicUsize::new(0);
/// A path, with its NUL.
static SYMBOLIZER: OnceLock<Bytes> = OnceLock::new();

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

/// Waits until no other thread is printing a diagnosis, and keeps the others from starting one.
#[cold]
pub fn claim_stderr() {
    let ours = process::id() << 32 | thread::kernel_id() as usize;
    let claim = |speaker| (!is_another_thread(speaker) || is_stopping()).then_some(ours);
    while SPEAKER.fetch_update(Relaxed, Relaxed, claim).is_err() {
        await_diagnosis();
    }
}

/// Lets another thread finish its diagnosis, which ends the process.
pub fn await_diagnosis() {
    while is_another_thread(SPEAKER.load(Relaxed)) && !is_stopping() {
        futex::sleep(Duration::from_millis(10));
    }
}

fn is_another_thread(speaker: usize) -> bool {
    speaker != 0 && speaker >> 32 == process::id() && speaker as u32 != thread::kernel_id()
}

/// Has details go through `PROGRAM symbolize` from now on.
pub fn set_symbolizer(program: &[u8]) {
    let mut path = Bytes::new();
    if path.extend(program).and_then(|()| path.push(0)).is_ok() {
        let _ = SYMBOLIZER.set(path);
    }
}

/// Prints what follows a first line: with names, if there is a symbolizer and it works.
#[cold]
pub fn print_details(text: &[u8]) {
    let symbolizer = SYMBOLIZER.get().and_then(|path| std::ffi::CStr::from_bytes_until_nul(path).ok());
    if !symbolizer.is_some_and(|program| filter::to_stderr(program, c"symbolize", text)) {
        first_stderr::write_to_current(text);
    }
}
