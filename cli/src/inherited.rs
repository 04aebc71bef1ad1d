//! Undoes what Rust's runtime does before `main`, so that a program inherits what the user gave.
//!
//! The runtime opens `/dev/null` on any closed standard stream and ignores `SIGPIPE`, which `Command`
//! then sets to its default, even if the user had it ignored.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::OnceLock;

#[derive(Clone, Copy)]
struct Inherited {
    on_sigpipe: libc::sighandler_t,
    closed: [bool; 3],
}

static AT_START: OnceLock<Inherited> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static RECORD: extern "C" fn() = record;

extern "C" fn record() {
    // SAFETY: the runtime is about to ignore `SIGPIPE` anyway, and `F_GETFD` changes nothing.
    AT_START.get_or_init(|| unsafe {
        Inherited {
            on_sigpipe: libc::signal(libc::SIGPIPE, libc::SIG_IGN),
            closed: [0, 1, 2].map(|stream| libc::fcntl(stream, libc::F_GETFD) < 0),
        }
    });
}

pub fn restore_for(command: &mut Command) {
    let Some(&Inherited { on_sigpipe, closed }) = AT_START.get() else { return };
    // SAFETY: both calls are async-signal-safe, and a disposition that survived `exec` is no handler.
    unsafe {
        command.pre_exec(move || {
            libc::signal(libc::SIGPIPE, on_sigpipe);
            for stream in (0..3).filter(|&stream| closed[stream as usize]) {
                libc::fcntl(stream, libc::F_SETFD, libc::FD_CLOEXEC);
            }
            Ok(())
        });
    }
}
