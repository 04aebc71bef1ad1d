//! Lets a command that watches a process finish properly when it is told to stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use signal_hook::flag;

pub type Interrupted = Arc<AtomicBool>;

/// The first `SIGINT` or `SIGTERM` from now on sets the flag, and a second ends the command.
pub fn catch() -> io::Result<Interrupted> {
    let interrupted = Interrupted::default();
    for signal in [libc::SIGINT, libc::SIGTERM] {
        flag::register_conditional_default(signal, interrupted.clone())?;
        flag::register(signal, interrupted.clone())?;
    }
    Ok(interrupted)
}
