//! Standard error, while a diagnosis is printed: one thread has it, and details may go by way of a symbolizer.

use crate::fault::is_stopping;
use crate::host::{filter, first_stderr};
use crate::os::mapped::Bytes;
use crate::os::{futex, process, thread};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The process and the thread that are printing a diagnosis, or zero.
static SPEAKER: AtomicUsize = AtomicUsize::new(0);
/// A path, with its NUL.
static SYMBOLIZER: OnceLock<Bytes> = OnceLock::new();

/// Waits until no other thread is printing a diagnosis, and keeps the others from starting one.
#[cold]
pub fn claim() {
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
