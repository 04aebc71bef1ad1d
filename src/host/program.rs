//! Which program this is, and what it hands to its children.

use std::ffi::{CStr, c_long};
use std::mem;

use super::file;
use crate::os::mapped::Bytes;
use crate::os::process;
use crate::os::syscall::{Errno, syscall};

pub fn pid() -> usize {
    ask(libc::SYS_getpid)
}

pub fn user() -> libc::uid_t {
    ask(libc::SYS_geteuid) as libc::uid_t
}

fn ask(call: c_long) -> usize {
    // SAFETY: these calls take no argument and cannot fail.
    unsafe { syscall(call, []) }.unwrap_or(0)
}

/// The program's file. Empty without `/proc`.
pub fn path() -> Bytes {
    file::read_link(b"/proc/self/exe").unwrap_or_default()
}

/// The arguments, each followed by a NUL. Empty without `/proc`.
pub fn command_line() -> Bytes {
    let mut line = Bytes::new();
    let _ = file::read(b"/proc/self/cmdline", &mut line);
    line
}

/// The text of `/proc/self/maps`. Empty without `/proc`.
pub fn maps() -> Bytes {
    let mut text = Bytes::new();
    let _ = file::read(b"/proc/self/maps", &mut text);
    text
}

/// Gives the environment variable `name`, if it is set, a new value for the programs that this one starts.
///
/// `setenv` would allocate, and in bash it is bash's own. Changing the entry in place also reaches
/// programs that read the third argument of `main`.
///
/// # Safety
/// No other thread is changing the environment.
pub unsafe fn replace_variable(name: &str, value: &[u8]) -> Result<(), Errno> {
    let mut entry = Bytes::new();
    write!(entry, "{name}=")?;
    let prefix = entry.len();
    entry.extend(value)?;
    entry.push(0)?;
    // SAFETY: the environment is null, or a writable array of C strings that ends with a null. The new entry is
    // never unmapped.
    unsafe {
        let mut slot = process::variables().cast_mut();
        while !slot.is_null() && !(*slot).is_null() {
            if CStr::from_ptr(*slot).to_bytes().starts_with(&entry[..prefix]) {
                *slot = entry.as_ptr().cast();
                mem::forget(entry);
                break;
            }
            slot = slot.add(1);
        }
    }
    Ok(())
}

/// Appends what `strerror` says. That may allocate, so the heap must be free to serve.
pub fn describe(error: Errno, text: &mut Bytes) -> Result<(), Errno> {
    let mut buffer = [0u8; 128];
    // SAFETY: the function writes at most the length given.
    unsafe { libc::strerror_r(error.0, buffer.as_mut_ptr().cast(), buffer.len()) };
    text.extend(CStr::from_bytes_until_nul(&buffer).unwrap_or_default().to_bytes())
}
