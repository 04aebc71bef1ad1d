//! One run of the program, alone or in a pair: the same input each time, and a record of what it printed.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus, Stdio};

use anyhow::{Context, Result, ensure};

use super::affinity::Core;
use super::allocator::Allocator;
use super::launcher::{Launch, Running, Usage};
use crate::settings::STRATEGY_VARIABLE;

/// How much of the end of stderr is kept.
const STDERR_BYTES: u64 = 2048;

pub struct Trial {
    pub usage: Usage,
    pub stdout_digest: u64,
    /// The last line on stderr that says anything, without control characters.
    pub last_words: Option<String>,
}

impl Trial {
    pub fn status(&self) -> ExitStatus {
        ExitStatus::from_raw(self.usage.wait_status)
    }

    /// How the run ended, for a message.
    pub fn ending(&self) -> String {
        match &self.last_words {
            Some(words) => format!("{}; on stderr: {words}", self.status()),
            None => self.status().to_string(),
        }
    }
}

/// The program being measured.
pub struct Subject<'a> {
    command: &'a [OsString],
    prepare: Option<&'a OsStr>,
    /// Our stdin, when it is a file, and the offset that every run starts from.
    input: Option<(File, u64)>,
    /// The core that pairs share. Lone runs are pinned too, since the output may depend on the number of cores.
    core: Option<Core>,
}

/// A run that has started, and the files that it prints to.
struct Started {
    running: Running,
    stdout: File,
    stderr: File,
}

impl Started {
    fn finish(self) -> Result<Trial> {
        let usage = self.running.wait()?;
        Ok(Trial { usage, stdout_digest: digest(self.stdout)?, last_words: last_line(self.stderr)? })
    }
}

impl<'a> Subject<'a> {
    pub fn new(command: &'a [OsString], prepare: Option<&'a OsStr>, core: Option<Core>) -> Result<Self> {
        let mut stdin = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let kind = stdin.metadata()?.file_type();
        if kind.is_fifo() {
            eprintln!("polymalloc: note: a pipe cannot be replayed, so runs get no input; `< FILE` can be");
        }
        let start = kind.is_file().then(|| stdin.stream_position()).transpose()?;
        Ok(Self { command, prepare, input: start.map(|start| (stdin, start)), core })
    }

    pub fn run_on(&self, allocator: &Allocator) -> Result<Trial> {
        self.prepare()?;
        self.start(allocator, self.rewound_input(File::try_clone)?)?.finish()
    }

    /// Runs two copies at once, started in the order given.
    pub fn run_together(&self, [first, second]: [&Allocator; 2]) -> Result<[Trial; 2]> {
        self.prepare()?;
        let input = || self.rewound_input(reopen).context("--paired cannot open stdin again for each copy");
        let (first_input, second_input) = (input()?, input()?);
        let first = self.start(first, first_input)?;
        // An error is held back until both have ended, so that neither is left running.
        let second = self.start(second, second_input).and_then(Started::finish);
        Ok([first.finish()?, second?])
    }

    fn start(&self, allocator: &Allocator, stdin: Stdio) -> Result<Started> {
        // Files, not pipes: no reader competes for the CPU or waits for a child left in the background.
        let scratch = || tempfile::tempfile().context("cannot make a temporary file for the output");
        let (stdout, stderr) = (scratch()?, scratch()?);
        let launch = Launch {
            command: self.command,
            preload: &allocator.preload,
            setting: allocator.is_strategy.then_some((STRATEGY_VARIABLE, &allocator.name)),
            core: self.core,
            stdin,
            stdout: &stdout,
            stderr: &stderr,
        };
        Ok(Started { running: launch.start()?, stdout, stderr })
    }

    fn prepare(&self) -> Result<()> {
        let Some(script) = self.prepare else { return Ok(()) };
        let mut shell = Command::new("/bin/sh");
        let status = shell.arg("-c").arg(script).stdin(Stdio::null()).stdout(Stdio::null()).status()?;
        ensure!(status.success(), "the --prepare command failed ({status})");
        Ok(())
    }

    fn rewound_input(&self, copy: fn(&File) -> io::Result<File>) -> io::Result<Stdio> {
        let Some((file, start)) = &self.input else { return Ok(Stdio::null()) };
        let mut file = copy(file)?;
        file.seek(SeekFrom::Start(*start))?;
        Ok(file.into())
    }
}

/// Unlike a duplicated descriptor, the result has an offset of its own.
fn reopen(file: &File) -> io::Result<File> {
    File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))
}

fn digest(mut file: File) -> io::Result<u64> {
    file.rewind()?;
    let mut hasher = DefaultHasher::new();
    let mut chunk = vec![0; 1 << 16];
    loop {
        match file.read(&mut chunk)? {
            0 => return Ok(hasher.finish()),
            length => hasher.write(&chunk[..length]),
        }
    }
}

fn last_line(mut file: File) -> io::Result<Option<String>> {
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(STDERR_BYTES)))?;
    let mut tail = Vec::new();
    file.take(STDERR_BYTES).read_to_end(&mut tail)?;
    let tail = String::from_utf8_lossy(&tail);
    let line = tail.lines().map(str::trim).rfind(|line| !line.is_empty());
    Ok(line.map(|line| console::strip_ansi_codes(line).replace(char::is_control, " ")))
}
