//! Runs a program once, and learns from the kernel what it cost.
//!
//! A child's peak RSS starts from its parent's: the parent's whole peak after `vfork` or `posix_spawn`,
//! and its present private pages after `fork`. So the program is forked from a fresh copy of this
//! command, the launcher, which has touched less memory than any dynamically linked program needs.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, PipeReader, Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Instant;
use std::{env, mem};

use anyhow::{Context, Result, anyhow};
use serde::{Deserialize, Serialize};

use super::affinity::Core;

/// The launcher's `argv[0]`. Its arguments are a descriptor to answer on and the program's command line.
const NAME: &str = "polymalloc-launcher";

/// Carries the program's `LD_PRELOAD` past the launcher, which must not load it.
const PRELOAD_VARIABLE: &str = "LAUNCHER_PRELOAD";

/// The cost of a program and of the children that it waited for.
#[derive(Serialize, Deserialize)]
pub struct Usage {
    pub wait_status: i32,
    pub seconds: f64,
    pub user_seconds: f64,
    pub system_seconds: f64,
    /// Of the largest process, not of all together.
    pub peak_rss_bytes: u64,
    pub faults: u64,
}

impl Usage {
    pub fn processor_seconds(&self) -> f64 {
        self.user_seconds + self.system_seconds
    }
}

pub struct Launch<'a> {
    pub command: &'a [OsString],
    pub preload: &'a OsString,
    pub setting: Option<(&'a str, &'a str)>,
    pub core: Option<Core>,
    pub stdin: Stdio,
    pub stdout: &'a File,
    pub stderr: &'a File,
}

/// A launcher at work.
#[must_use = "the program runs on unless it is waited for"]
pub struct Running {
    program: OsString,
    launcher: Child,
    answer: PipeReader,
}

impl Launch<'_> {
    pub fn start(self) -> Result<Running> {
        let (answer, writer) = io::pipe()?;
        let descriptor = writer.as_raw_fd();
        // This path is still this very program after a rebuild has replaced the file.
        let mut launcher = Command::new("/proc/self/exe");
        launcher.arg0(NAME).arg(descriptor.to_string()).args(self.command);
        launcher.env_remove("LD_PRELOAD").env(PRELOAD_VARIABLE, self.preload).envs(self.setting);
        launcher.stdin(self.stdin).stdout(self.stdout.try_clone()?).stderr(self.stderr.try_clone()?);
        // SAFETY: the closure makes one async-signal-safe call.
        unsafe { launcher.pre_exec(move || set_descriptor_flags(descriptor, 0)) };
        if let Some(core) = self.core {
            core.pin(&mut launcher);
        }
        let launcher = launcher.spawn().context("cannot start the launcher")?;
        Ok(Running { program: self.command[0].clone(), launcher, answer })
    }
}

impl Running {
    pub fn wait(mut self) -> Result<Usage> {
        let status = self.launcher.wait()?;
        let mut text = String::new();
        self.answer.read_to_string(&mut text)?;
        let answer: Result<Usage, String> =
            serde_json::from_str(&text).map_err(|_| anyhow!("the launcher ended early ({status})"))?;
        answer.map_err(|cause| anyhow!("cannot run {}: {cause}", self.program.display()))
    }
}

/// If this process is a launcher, does a launcher's work. Call it before anything that uses memory.
pub fn take_over() -> Option<ExitCode> {
    let mut args = env::args_os();
    args.next().filter(|name| name == NAME)?;
    let descriptor = args.next()?.to_str()?.parse().ok()?;
    set_descriptor_flags(descriptor, libc::FD_CLOEXEC).ok()?;
    // SAFETY: the descriptor is open, and was passed down for this function alone.
    let mut answer = unsafe { File::from_raw_fd(descriptor) };

    let usage = fork_and_wait(Command::new(args.next()?).args(args)).map_err(|error| error.to_string());
    let sent = serde_json::to_vec(&usage).is_ok_and(|text| answer.write_all(&text).is_ok());
    Some(if sent { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn fork_and_wait(command: &mut Command) -> io::Result<Usage> {
    let preload = env::var_os(PRELOAD_VARIABLE).filter(|list| !list.is_empty());
    command.env_remove(PRELOAD_VARIABLE).envs(preload.map(|list| ("LD_PRELOAD", list)));
    // SAFETY: the closure does nothing. Having one makes `Command` use `fork`, not `posix_spawn`.
    unsafe { command.pre_exec(|| Ok(())) };

    let start = Instant::now();
    let child = command.spawn()?.id() as libc::pid_t;
    let mut wait_status = 0;
    // SAFETY: `rusage` is plain integers.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: both pointers are to locals.
    if unsafe { libc::wait4(child, &mut wait_status, 0, &mut usage) } < 0 {
        return Err(io::Error::last_os_error());
    }
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Usage {
        wait_status,
        seconds: start.elapsed().as_secs_f64(),
        user_seconds: seconds(usage.ru_utime),
        system_seconds: seconds(usage.ru_stime),
        peak_rss_bytes: usage.ru_maxrss as u64 * 1024,
        faults: (usage.ru_minflt + usage.ru_majflt) as u64,
    })
}

fn set_descriptor_flags(descriptor: RawFd, flags: libc::c_int) -> io::Result<()> {
    // SAFETY: `F_SETFD` touches no memory, and fails on a descriptor that is not open.
    match unsafe { libc::fcntl(descriptor, libc::F_SETFD, flags) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
