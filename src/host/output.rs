//! Writes a file whole or not at all.

use super::file::{self, File};
use super::program;
use crate::os::mapped::Bytes;
use crate::os::syscall::{Errno, syscall};
use crate::os::{process, thread};

/// Writes `text` beside `path` and renames it into place, so that a reader sees the old file or all of
/// the new one. A device or a pipe cannot be replaced, and is written to instead.
pub fn write(path: &[u8], text: &[u8]) -> Result<(), Errno> {
    match resolve(path)? {
        Target::File(target) => replace(&target, text),
        Target::Descriptor(descriptor) => file::write_all(descriptor, text),
        Target::Device => append(path, text),
    }
}

/// Whether `path` names a device, a pipe or an open descriptor, which many processes can share.
pub fn is_stream(path: &[u8]) -> bool {
    matches!(resolve(path), Ok(Target::Descriptor(_) | Target::Device))
}

enum Target {
    /// The name of a plain file, which need not exist, with the links to it followed.
    File(Bytes),
    /// As with `/dev/stdout`. Even if that is a plain file, the program's own output is in it.
    Descriptor(usize),
    /// Or a named pipe.
    Device,
}

fn resolve(path: &[u8]) -> Result<Target, Errno> {
    const MOST_LINKS: usize = 40;
    let mut target = Bytes::new();
    target.extend(path)?;
    for _ in 0..MOST_LINKS {
        let number = target.strip_prefix(b"/proc/self/fd/").or(target.strip_prefix(b"/dev/fd/"));
        if let Some(descriptor) = number.and_then(|number| str::from_utf8(number).ok()?.parse::<u16>().ok()) {
            return Ok(Target::Descriptor(descriptor.into()));
        }
        let Ok(status) = file::link_status(&target) else { return Ok(Target::File(target)) };
        match status.st_mode & libc::S_IFMT {
            libc::S_IFREG => return Ok(Target::File(target)),
            libc::S_IFDIR => return Err(Errno(libc::EISDIR)),
            // A stranger's link, planted in `/tmp`, must not choose which of our files is replaced.
            libc::S_IFLNK if ![0, program::user()].contains(&status.st_uid) => {
                return Err(Errno(libc::EACCES));
            }
            libc::S_IFLNK if !target.starts_with(b"/proc/") => {
                let link = file::read_link(&target)?;
                target.truncate(if link.starts_with(b"/") { 0 } else { directory(&target).len() });
                target.extend(&link)?;
            }
            _ => return Ok(Target::Device),
        }
    }
    Err(Errno(libc::ELOOP))
}

/// The path up to and with its last slash.
fn directory(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1)]
}

fn replace(path: &[u8], text: &[u8]) -> Result<(), Errno> {
    let mut draft = Bytes::new();
    draft.extend(directory(path))?;
    write!(draft, ".polymalloc-{}-{:x}.tmp", program::pid(), process::random(thread::id()))?;
    let file = File::open(&draft, libc::O_WRONLY | libc::O_CREAT | libc::O_EXCL)?;
    file::write_all(file.0, text).and(file.close()).and_then(|()| file::rename(&draft, path)).inspect_err(
        |_| {
            let _ = file::remove(&draft);
        },
    )
}

fn append(path: &[u8], text: &[u8]) -> Result<(), Errno> {
    // Opening a pipe that nobody reads would block for ever. Once it is open, writes may wait.
    let file = File::open(path, libc::O_WRONLY | libc::O_NONBLOCK)?;
    // SAFETY: sets the flags of our own descriptor.
    unsafe { syscall(libc::SYS_fcntl, [file.0, libc::F_SETFL as usize, libc::O_APPEND as usize]) }?;
    file::write_all(file.0, text)
}
