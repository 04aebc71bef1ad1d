//! Why a process cannot be read, and what to do about it.

use std::fmt::{self, Display};
use std::os::unix::fs::MetadataExt;
use std::{fs, io};

#[derive(Debug)]
pub enum Refusal {
    Missing,
    Ended,
    /// With the way to get permission.
    Forbidden(String),
    OtherAllocator,
    /// With the version, if the library says.
    OtherVersion(Option<String>),
    Unreadable,
    Unwritable(io::Error),
    /// With the process that traces it, if one does.
    Untraceable(Option<u32>, io::Error),
}

impl Refusal {
    pub fn forbidden(pid: u32) -> Self {
        let setting = |path| fs::read_to_string(path).ok().and_then(|text| text.trim().parse().ok());
        let owner = fs::metadata(format!("/proc/{pid}/mem")).map_or(0, |status| status.uid());
        // SAFETY: this call takes nothing and cannot fail.
        let user = unsafe { libc::geteuid() };
        Self::Forbidden(remedy(user, owner, setting("/proc/sys/kernel/yama/ptrace_scope")).into())
    }
}

/// `owner` is root for a process that has changed its user or asked not to be dumped.
fn remedy(user: u32, owner: u32, yama: Option<u8>) -> &'static str {
    match yama {
        Some(3) => "kernel.yama.ptrace_scope is 3, which forbids debugging until the next boot",
        _ if user == 0 => "it takes CAP_SYS_PTRACE, which a container gets from --cap-add SYS_PTRACE",
        Some(1..) if user == owner => {
            "run this with sudo, or allow debugging with `sysctl kernel.yama.ptrace_scope=0`"
        }
        _ => "it takes a debugger's rights (ptrace), so run this with sudo",
    }
}

impl Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Missing => write!(out, "no such process"),
            Self::Ended => write!(out, "it has ended, or has become another program"),
            Self::Forbidden(remedy) => write!(out, "no permission to read its memory: {remedy}"),
            Self::OtherAllocator => {
                write!(out, "not on polymalloc; start it with `polymalloc run`, or link the library")
            }
            Self::OtherVersion(version) => write!(
                out,
                "it runs on another version of polymalloc ({}) than this command's ({}); use the command that \
                 came with its library, or restart it on this one",
                version.as_deref().unwrap_or("one that cannot be read from outside"),
                env!("CARGO_PKG_VERSION"),
            ),
            Self::Unreadable => {
                write!(out, "the heap's records make no sense; the program may have overwritten them")
            }
            Self::Untraceable(Some(tracer), _) => {
                write!(
                    out,
                    "its registers cannot be read while process {tracer} traces it; detach that debugger first"
                )
            }
            Self::Untraceable(None, error) => write!(
                out,
                "its registers cannot be read, since ptrace is refused: {error}; a container may need --cap-add SYS_PTRACE"
            ),
            Self::Unwritable(error) => write!(
                out,
                "the kernel refuses the write that asks for samples, as gVisor's may: {error}; to sample from the \
                 start instead, use `polymalloc run --profile` or `--report`"
            ),
        }
    }
}

impl std::error::Error for Refusal {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_fits_the_obstacle() {
        assert!(remedy(1000, 1000, Some(1)).contains("ptrace_scope=0"));
        assert!(remedy(1000, 33, Some(1)).ends_with("with sudo"));
        assert!(remedy(0, 0, None).contains("--cap-add"));
        assert!(remedy(0, 0, Some(3)).contains("next boot"));
    }
}
