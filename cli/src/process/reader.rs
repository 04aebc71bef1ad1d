//! Opens a process, and makes reports of it.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result};
use polymalloc_layers::heap::{self, Extent, ExtentKind};
use polymalloc_layers::host::residency::ResidentSet;
use polymalloc_layers::os::mapped::Bytes;
use polymalloc_layers::report::profile::{Mailbox, Sites};
use polymalloc_layers::report::{json, snapshot};

use super::anchor::{self, Library};
use super::memory::Remote;
use super::refusal::Refusal;
use super::residency::Residency;
use super::status::{Status, descendants};
use crate::report::{Report, Snapshot, file};
use crate::symbols::{Maps, Symbols};

/// A table that moves while it is read spoils that attempt, but hardly the next.
const ATTEMPTS: usize = 10;
const TIME_FOR_ATTEMPTS: Duration = Duration::from_secs(3);
/// More than any machine maps, and little enough that no sum overflows.
const MOST_MAPPED: usize = 1 << 46;

pub struct Process {
    status: Status,
    directory: PathBuf,
    pub(super) remote: Remote,
    pub(super) library: Library,
    version: String,
}

impl Process {
    /// Failure is a [`Refusal`], unless `/proc` itself fails.
    pub fn open(pid: u32) -> Result<Self> {
        Self::attach(pid, false).with_context(|| format!("process {pid}"))
    }

    /// As `open`, for a process that the user has named, who may have meant one that it started.
    pub fn named(pid: u32, writable: bool) -> Result<Self> {
        Self::attach(pid, writable).map_err(|error| {
            let is_other = matches!(error.downcast_ref(), Some(Refusal::OtherAllocator));
            let others = if is_other { descendants(&[pid]) } else { Vec::new() };
            match others.iter().find(|other| Self::open(other.pid).is_ok()) {
                Some(other) => {
                    anyhow::anyhow!("process {pid}: not on polymalloc, but its descendant {} is", other.pid)
                }
                None => error.context(format!("process {pid}")),
            }
        })
    }

    fn attach(pid: u32, writable: bool) -> Result<Self> {
        let status = Status::of(pid).ok_or(Refusal::Missing)?;
        let explain = |error: io::Error| match error.raw_os_error() {
            _ if !status.is_running() => Refusal::Ended.into(),
            Some(libc::EACCES | libc::EPERM) => Refusal::forbidden(pid).into(),
            // A thread of the kernel has no memory.
            Some(libc::ESRCH) => Refusal::OtherAllocator.into(),
            _ => anyhow::Error::from(error).context("cannot read it in /proc"),
        };
        let directory = directory_of(pid);
        let remote = Remote::open(&directory, writable).map_err(explain)?;
        let maps = Maps::parse(&fs::read(directory.join("maps")).map_err(explain)?);
        let mut copies = anchor::find(&remote, &maps)
            .map_err(|it| if status.is_running() { it } else { Refusal::Ended })?;
        if copies.len() > 1 {
            // A preload beside a program that has the library built in, say. The larger heap is the one in question.
            copies.sort_by_cached_key(|(it, _)| {
                heap::survey(&remote.look(), it.heap, &mut |_| {}).map(|totals| totals.peak)
            });
        }
        let (library, version) = copies.pop().ok_or(Refusal::OtherAllocator)?;
        Ok(Self { status, directory, remote, library, version })
    }

    /// Whether it has ended, or has become another program.
    pub fn is_gone(&self) -> bool {
        self.remote.word(self.library.mailbox).is_none()
    }

    pub fn symbols(&self) -> Symbols {
        Symbols::of_process(&self.directory)
    }

    pub fn maps(&self) -> Vec<u8> {
        self.file("maps")
    }

    fn file(&self, name: &str) -> Vec<u8> {
        fs::read(self.directory.join(name)).unwrap_or_default()
    }

    /// The heap now, without call sites.
    pub fn glance(&self) -> Result<Report> {
        self.report_with(None)
    }

    /// The heap now, with the call sites of whatever has been sampled and is still live.
    pub fn report(&self) -> Result<Report> {
        let mut report = self.report_with(self.sites(None)?)?;
        if report.last.sites.is_some() {
            report.code =
                json::code_lines(&self.maps()).map(|line| String::from_utf8_lossy(line).into()).collect();
        }
        // Or the lines might be missing, or another program's.
        if self.is_gone() { Err(self.refusal()) } else { Ok(report) }
    }

    /// Those of one round, if it is given.
    pub(super) fn sites(&self, round: Option<u64>) -> Result<Option<Sites>> {
        self.persist(|| {
            Mailbox::read_sites(&self.remote, self.library.mailbox)
                .ok()?
                .map(|it| it.holding(round))
                .transpose()
                .ok()
        })
    }

    fn report_with(&self, sites: Option<Sites>) -> Result<Report> {
        let (mut snapshot, strategy) = self.persist(|| self.survey())?;
        snapshot.sites = sites;
        // By way of the library's own text, so that there is one definition of each field.
        let mut text = Bytes::new();
        json::snapshot(&mut text, &snapshot, None).map_err(io::Error::from)?;
        let last: Snapshot = serde_json::from_slice(&text)?;
        let report = Report {
            library: self.version.clone(),
            strategy: strategy.into(),
            pid: self.status.pid,
            command: String::from_utf8_lossy(&self.file("cmdline"))
                .split_terminator('\0')
                .map(Into::into)
                .collect(),
            time_ms: Some(file::now_ms()),
            last: Snapshot { elapsed_ms: Some(self.status.age_ms()), ..last },
            ..Report::default()
        };
        if file::check(&report).is_err() || self.is_gone() { Err(self.refusal()) } else { Ok(report) }
    }

    fn survey(&self) -> Option<(snapshot::Snapshot, &'static str)> {
        let (look, mut strategy, mut mapped) = (self.remote.look(), None, 0usize);
        let survey = |visit: &mut dyn FnMut(Extent)| {
            let totals = heap::survey(&look, self.library.heap, &mut |extent| {
                mapped =
                    mapped.saturating_add(if extent.kind == ExtentKind::Mapping { extent.len } else { 0 });
                if mapped <= MOST_MAPPED {
                    visit(extent);
                }
            });
            strategy = totals.as_ref().map(|totals| totals.strategy.name());
            totals
        };
        let mut residency = Residency::of(&self.directory);
        let snapshot =
            snapshot::Snapshot::of(survey, &mut |addresses| residency.within(addresses, || look.is_late()));
        let process = ResidentSet::parse(&self.file("statm"));
        let snapshot =
            snapshot.ok().filter(|_| mapped <= MOST_MAPPED).map(|it| snapshot::Snapshot { process, ..it });
        snapshot.zip(strategy).filter(|_| !look.is_late())
    }

    fn persist<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
        let started = Instant::now();
        (0..ATTEMPTS)
            .take_while(|_| started.elapsed() < TIME_FOR_ATTEMPTS)
            .find_map(|_| attempt())
            .filter(|_| !self.is_gone())
            .ok_or_else(|| self.refusal())
    }

    pub(super) fn set_word(&self, address: usize, word: u64) -> Result<()> {
        self.remote.set_word(address, word).map_err(|error| self.unless_gone(Refusal::Unwritable(error)))
    }

    pub(super) fn refusal(&self) -> anyhow::Error {
        self.unless_gone(Refusal::Unreadable)
    }

    fn unless_gone(&self, cause: Refusal) -> anyhow::Error {
        let cause = if self.is_gone() { Refusal::Ended } else { cause };
        anyhow::Error::from(cause).context(format!("process {}", self.status.pid))
    }
}

/// Once a process's first thread has left, `/proc` shows its memory only under the others.
fn directory_of(pid: u32) -> PathBuf {
    let own = PathBuf::from(format!("/proc/{pid}"));
    let has_memory =
        |directory: &Path| fs::read(directory.join("statm")).is_ok_and(|sizes| !sizes.starts_with(b"0 "));
    if has_memory(&own) {
        return own;
    }
    let threads = fs::read_dir(own.join("task")).into_iter().flatten().flatten();
    threads.map(|thread| Path::new("/proc").join(thread.file_name())).find(|it| has_memory(it)).unwrap_or(own)
}
