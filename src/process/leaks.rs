//! This process's part in a search for leaks: it says where its labels are, and under `run --leaks` it waits at its
//! exit for the command to look.

use super::full::FULL;
use super::instance::{HEAP, has_static_tls};
use super::labelled::LABELLER;
use crate::checks::Notice;
use crate::config::{self, Check};
use crate::host::{exit, socket};
use crate::os::{Line, process, signal, thread};
use crate::report::farewell::{Farewell, Meeting};
use std::sync::OnceLock;

pub static NOTICE: Notice = Notice::new();
/// A copy, since the program may overwrite its environment.
static MEETING: OnceLock<Meeting> = OnceLock::new();

#[inline]
pub fn start() {
    if config::get().check != Check::Frees {
        prepare();
    }
}

#[cold]
#[inline(never)]
fn prepare() {
    match config::get().check {
        Check::Full => NOTICE.of_fences(&FULL),
        Check::Labels => NOTICE.of_last_words(&LABELLER),
        Check::Frees | Check::Sampled => {}
    }
    // A copy that came with a plugin may be gone by the exit.
    if let Some(meeting) = config::get().leaks.and_then(Meeting::parse).filter(|_| has_static_tls()) {
        MEETING.get_or_init(|| meeting);
        exit::call_last(at_exit);
    }
}

extern "C" fn at_exit(_: *mut std::ffi::c_void) {
    let Some(meeting) = MEETING.get() else { return };
    let farewell = Farewell {
        secret: meeting.secret,
        heap: (&raw const HEAP).addr(),
        process: process::id(),
        thread: thread::kernel_id() as usize,
        thread_pointer: thread::id(),
        caller: exit::caller(),
    };
    // A handler would change what the command is reading.
    if signal::with_all_blocked(|| socket::tell_and_wait(&meeting.socket, farewell.as_bytes())).is_err() {
        Line::print(format_args!("process {} cannot reach `run --leaks`, and is not checked", process::id()));
    }
}
