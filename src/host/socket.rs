//! One message to a command that waits on this machine.

use super::file::File;
use crate::os::syscall::{Errno, syscall};

/// Sends `message` to the abstract socket `name`, and waits until the other end closes. Signals are to be blocked.
///
/// This is for a process's last moment: if it has no descriptor left, it gives up its stdin.
pub fn tell_and_wait(name: &[u8; 32], message: &[u8]) -> Result<(), Errno> {
    let mut address = [0u8; 3 + 32];
    address[..2].copy_from_slice(&(libc::AF_UNIX as u16).to_ne_bytes());
    address[3..].copy_from_slice(name);
    let (kind, mut answer) = (libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0u8);
    // SAFETY: the kernel reads the address and the message, and writes only `answer`.
    unsafe {
        let open = || syscall(libc::SYS_socket, [libc::AF_UNIX as usize, kind as usize]);
        let socket = File(match open() {
            Err(Errno(libc::EMFILE)) => syscall(libc::SYS_close, [0]).and_then(|_| open())?,
            opened => opened?,
        });
        syscall(libc::SYS_connect, [socket.0, address.as_ptr() as usize, address.len()])?;
        syscall(
            libc::SYS_sendto,
            [socket.0, message.as_ptr() as usize, message.len(), libc::MSG_NOSIGNAL as usize],
        )?;
        while syscall(libc::SYS_read, [socket.0, &raw mut answer as usize, 1]) == Err(Errno(libc::EINTR)) {}
    }
    Ok(())
}
