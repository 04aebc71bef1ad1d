//! Reads, checks and writes a report's file.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use polymalloc_layers::host::output;
use serde::Serialize;
use serde_json::Value;

use super::identity::Identity;
use super::model::{Map, Report, Run};
use crate::text::printable;

const FORMAT: &str = "polymalloc-report";
const NEWEST_VERSION: u64 = 1;
/// Far above any report, whose maps are of bounded size however large the heap.
const LARGEST_FILE: u64 = 64 << 20;
/// Far above any address space, and still exact as a JavaScript number.
const LARGEST_MAP: u64 = 1 << 52;

/// An error starts with the path, and says so if the report is missing but other processes wrote theirs.
pub fn read(path: &Path) -> Result<Report> {
    load(path).with_context(|| path.display().to_string()).map_err(|error| match &*relatives(path) {
        others @ [_, ..] if !path.exists() => anyhow!("{error:#}; other processes wrote {}", listed(others)),
        _ => error,
    })
}

/// The reports that children wrote beside `path`, the largest first.
pub fn relatives(path: &Path) -> Vec<PathBuf> {
    let is_relative = |other: &PathBuf| {
        other.file_stem() == path.file_name()
            && other.extension().and_then(|pid| pid.to_str()?.parse::<u32>().ok()).is_some()
    };
    let Ok(entries) = fs::read_dir(Path::new(".").join(path.with_file_name(""))) else { return Vec::new() };
    let mut found: Vec<_> =
        entries.flatten().map(|it| path.with_file_name(it.file_name())).filter(is_relative).collect();
    found.sort_by_cached_key(|other| std::cmp::Reverse(fs::metadata(other).map_or(0, |status| status.len())));
    found
}

pub fn listed(paths: &[PathBuf]) -> String {
    const MOST: usize = 5;
    let names: Vec<_> = paths.iter().take(MOST).map(|path| printable(&path.to_string_lossy())).collect();
    let more = if paths.len() > MOST { format!(" and {} more", paths.len() - MOST) } else { String::new() };
    names.join(", ") + &more
}

/// The clock of a report's `time_ms`.
pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_millis() as u64)
}

/// Writes any file as the library does: whole, or not at all.
pub fn replace(path: &Path, text: &[u8]) -> Result<()> {
    output::write(path.as_os_str().as_bytes(), text)
        .map_err(io::Error::from)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub fn write(path: &Path, report: &Report) -> Result<()> {
    #[derive(Serialize)]
    struct Labelled<'a> {
        format: &'static str,
        version: u64,
        #[serde(flatten)]
        report: &'a Report,
    }
    let mut text = serde_json::to_vec(&Labelled { format: FORMAT, version: NEWEST_VERSION, report })?;
    text.push(b'\n');
    replace(path, &text)
}

/// The JSON of what a command found out about a process.
pub fn answer(format: &str, identity: &Identity, findings: &impl Serialize) -> Result<String> {
    #[derive(Serialize)]
    struct Answer<'a, T> {
        format: &'a str,
        version: u64,
        #[serde(flatten)]
        identity: &'a Identity,
        #[serde(flatten)]
        findings: T,
    }
    Ok(serde_json::to_string_pretty(&Answer { format, version: 1, identity, findings })?)
}

pub fn are_same(one: &Path, other: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|m| (m.dev(), m.ino()));
    identity(one).is_some_and(|one| identity(other) == Some(one))
}

fn load(path: &Path) -> Result<Report> {
    let mut text = Vec::new();
    File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut text)?;
    ensure!(text.len() as u64 <= LARGEST_FILE, "not a polymalloc report: over {} MiB", LARGEST_FILE >> 20);
    parse(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text))
}

fn parse(text: &[u8]) -> Result<Report> {
    ensure!(!text.trim_ascii().is_empty(), "the file is empty");
    ensure!(!text.starts_with(b"heap profile:"), "this is a heap profile, not a report; read it with pprof");
    let json: Value = match serde_json::from_slice(text) {
        Ok(json) => json,
        Err(error) if error.is_eof() => bail!("the report is truncated: it ends after {} bytes", text.len()),
        Err(error) => bail!("not a polymalloc report: not JSON ({error})"),
    };
    ensure!(json["format"] == FORMAT, "not a polymalloc report: it lacks \"format\": \"{FORMAT}\"");
    match json["version"].as_u64() {
        Some(1..=NEWEST_VERSION) => {}
        Some(0) | None => bail!("the report is damaged: it has no valid format version"),
        Some(version) => bail!(
            "the report has format version {version}, but this command reads up to {NEWEST_VERSION}; \
             use a newer polymalloc"
        ),
    }
    let report: Report = serde_json::from_value(json)
        .map_err(|error| anyhow!("the report is damaged: {}", printable(&error.to_string())))?;
    check(&report).context("the report is damaged")?;
    Ok(report)
}

pub fn check(report: &Report) -> Result<()> {
    ensure!(report.timeline.is_sorted_by_key(|point| point.elapsed_ms), "its timeline runs backwards");
    report.snapshots().try_for_each(|snapshot| snapshot.arena.check().and(snapshot.mappings.check()))
}

impl Map {
    /// The page finds a run by bisection and draws its fill to scale, so both must make sense.
    fn check(&self) -> Result<()> {
        let mut end = 0;
        for &Run(offset, length, _, _, lent, ..) in &self.runs {
            ensure!(offset >= end, "the run at offset {offset} overlaps the one before it");
            end = offset.saturating_add(length);
            ensure!(length > 0 && end <= LARGEST_MAP, "the run at offset {offset} has an impossible length");
            ensure!(lent <= length, "the run at offset {offset} is more than full");
        }
        Ok(())
    }
}
