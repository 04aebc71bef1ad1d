//! Keeps one process's report current.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::inspect::{Refusal, Subject};
use crate::process::{Process, Status};
use crate::report::{Report, Snapshot, Timeline, file, sites};
use crate::symbols::Symbols;

/// Tells a file from the one that replaces it.
type Stamp = (u64, i64, i64);

pub struct Recording {
    status: Status,
    pub path: PathBuf,
    /// When the process started, in milliseconds since 1970.
    born_ms: u64,
    process: Option<Process>,
    timeline: Timeline,
    peak: Option<Snapshot>,
    /// The file as it was last left.
    stamp: Option<Stamp>,
    pub is_written: bool,
    /// The last update came after its end, so there is nothing more to learn.
    pub has_ended: bool,
}

impl Recording {
    pub fn new(status: Status, path: PathBuf) -> Self {
        let born_ms = file::now_ms().saturating_sub(status.age_ms());
        Self {
            status,
            path,
            born_ms,
            process: None,
            timeline: Timeline::default(),
            peak: None,
            stamp: None,
            is_written: false,
            has_ended: false,
        }
    }

    pub fn pid(&self) -> u32 {
        self.status.pid
    }

    /// Writes the state now or, if the process has written a report since the last call, as it does at
    /// exit, adds the timeline to that.
    pub fn update(&mut self) -> Result<()> {
        self.has_ended = !self.status.is_running();
        let seen = if self.has_ended { Err(Refusal::Ended.into()) } else { self.look() };
        let mut report = self.own_report().map_or(seen, Ok)?;
        // The process's own report goes by another clock.
        report.last.elapsed_ms =
            report.last.elapsed_ms.max(self.timeline.points().last().map(|it| it.elapsed_ms));
        self.timeline.push(report.last.point());
        for snapshot in report.snapshots() {
            if self.peak.as_ref().is_none_or(|peak| occupied(snapshot) >= occupied(peak)) {
                self.peak = Some(snapshot.clone());
            }
        }
        (report.peak, report.timeline) = (self.peak.clone(), self.timeline.points().into());
        file::write(&self.path, &report)?;
        (self.stamp, self.is_written) = (stamp(&self.path), true);
        Ok(())
    }

    /// Adds the names of the call sites, so that the report can leave this machine. That can take much memory,
    /// which is why it waits until the program has ended.
    pub fn name_sites(&self, symbols: &mut Symbols) -> Result<()> {
        let mut report = file::read(&self.path)?;
        sites::name(&mut report, symbols);
        file::write(&self.path, &report)
    }

    fn look(&mut self) -> Result<Report> {
        if let Some(process) = self.process.as_ref().filter(|process| !process.is_gone()) {
            return process.report();
        }
        // It is new, or has become another program, to which the old stacks mean nothing.
        let process = self.process.insert(Process::open(self.status.pid)?);
        (self.timeline, self.peak) = (Timeline::default(), None);
        process.report()
    }

    fn own_report(&self) -> Option<Report> {
        stamp(&self.path).filter(|&stamp| Some(stamp) != self.stamp)?;
        let mut report = file::read(&self.path).ok().filter(|report| report.pid == self.status.pid)?;
        // The library counts from when it was loaded, and in a forked child from its parent's start.

        let elapsed = report.time_ms?.checked_sub(self.born_ms)?;
        let counted = report.last.elapsed_ms.replace(elapsed)?;
        if let Some(peak) = &mut report.peak {
            peak.elapsed_ms = peak.elapsed_ms.map(|at| elapsed.saturating_sub(counted.saturating_sub(at)));
        }
        Some(report)
    }
}

/// What the library goes by when it follows the peak.
fn occupied(snapshot: &Snapshot) -> u64 {
    let totals = snapshot.totals;
    totals.in_use.saturating_add(totals.cached).saturating_add(totals.free_blocks)
}

fn stamp(path: &Path) -> Option<Stamp> {
    fs::metadata(path).ok().map(|status| (status.ino(), status.mtime(), status.mtime_nsec()))
}
