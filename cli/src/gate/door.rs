//! The socket at which the program's processes call as they exit.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use polymalloc_layers::report::farewell::{Farewell, Meeting};

/// The library sends its message as soon as it has connected.
const PATIENCE: Duration = Duration::from_secs(10);
const DYING: Duration = Duration::from_secs(2);

pub struct Door {
    listener: UnixListener,
    setting: String,
    meeting: Meeting,
    is_closed: AtomicBool,
}

pub struct Caller {
    pub pid: u32,
    pub farewell: Farewell,
    stream: UnixStream,
}

impl Caller {
    /// A process that is killed loses its memory some time before its sockets.
    pub fn has_left(&self) -> bool {
        self.stream.set_read_timeout(Some(DYING)).and_then(|()| (&self.stream).read(&mut [0])).is_ok()
    }
}

impl Door {
    pub fn open() -> Result<Self> {
        let mut random = [0u8; 18];
        std::fs::File::open("/dev/urandom")
            .and_then(|mut it| it.read_exact(&mut random))
            .context("/dev/urandom")?;
        let setting = format!("polymalloc--{}", String::from_iter(random.map(|byte| format!("{byte:02x}"))));
        let meeting = Meeting::parse(setting.as_bytes()).context("the setting has the wrong length")?;
        let listener =
            SocketAddr::from_abstract_name(meeting.socket).and_then(|name| UnixListener::bind_addr(&name));
        let listener = listener.context("cannot make the socket for --leaks")?;
        Ok(Self { listener, setting, meeting, is_closed: AtomicBool::new(false) })
    }

    pub fn setting(&self) -> &str {
        &self.setting
    }

    /// Each caller waits until `serve` returns. After [`Self::close`], those that have called are still served.
    pub fn receive(&self, mut serve: impl FnMut(Result<&Caller>)) {
        loop {
            match self.listener.accept().map(|(stream, _)| self.admit(stream)) {
                Ok(Some(caller)) => serve(Ok(&caller)),
                Ok(None) if self.is_closed.load(Ordering::Acquire) => break,
                Ok(None) => {}
                Err(error) => break serve(Err(error).context("cannot accept a call")),
            }
        }
        // SAFETY: this touches no memory. Without it, later callers would wait for ever.
        unsafe { libc::shutdown(self.listener.as_raw_fd(), libc::SHUT_RDWR) };
    }

    /// One of the program's processes sends its message in one piece.
    fn admit(&self, mut stream: UnixStream) -> Option<Caller> {
        let mut bytes = [0; Farewell::BYTES];
        stream.set_read_timeout(Some(PATIENCE)).ok()?;
        let farewell = (stream.read(&mut bytes).ok()? == bytes.len()).then(|| Farewell::from_bytes(bytes))?;
        // gVisor gives the id of whoever asks.
        let pid = Some(peer(&stream).ok()?).filter(|&pid| pid != std::process::id());
        let pid = pid.unwrap_or(farewell.process as u32);
        (farewell.secret == self.meeting.secret).then_some(Caller { pid, farewell, stream })
    }

    /// Calls with no message. Under gVisor, `shutdown` does not wake `accept`.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        let _ =
            SocketAddr::from_abstract_name(self.meeting.socket).and_then(|it| UnixStream::connect_addr(&it));
    }
}

/// Its id in this command's namespace.
fn peer(caller: &UnixStream) -> io::Result<u32> {
    let (mut about, mut len) =
        (libc::ucred { pid: 0, uid: 0, gid: 0 }, size_of::<libc::ucred>() as libc::socklen_t);
    // SAFETY: the kernel writes no more than `len` bytes.
    let outcome = unsafe {
        libc::getsockopt(
            caller.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut about).cast(),
            &mut len,
        )
    };
    if outcome == 0 { Ok(about.pid as u32) } else { Err(io::Error::last_os_error()) }
}
