//! Reads and checks a report. `docs/report-format.md` gives the meaning of each field.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const FORMAT: &str = "polymalloc-report";
const NEWEST_VERSION: u64 = 1;
/// Far above any report, whose maps are of bounded size however large the heap.
const LARGEST_FILE: u64 = 64 << 20;
/// Far above any address space, and still exact as a JavaScript number.
const LARGEST_MAP: u64 = 1 << 52;

#[derive(Deserialize, Serialize)]
pub struct Report {
    library: String,
    strategy: String,
    pid: u32,
    command: Vec<String>,
    peak: Option<Snapshot>,
    last: Snapshot,
}

#[derive(Deserialize, Serialize)]
struct Snapshot {
    elapsed_ms: Option<u64>,
    totals: Totals,
    resident: Resident,
    sizes: Vec<Size>,
    arena: Map,
    mappings: Map,
}

#[derive(Deserialize, Serialize)]
struct Totals {
    in_use: u64,
    cached: u64,
    free_blocks: u64,
    free_pages: u64,
    metadata: u64,
    footprint: u64,
    given_back: u64,
    peak: u64,
}

#[derive(Deserialize, Serialize)]
struct Resident {
    heap: u64,
    anonymous: Option<u64>,
    files: Option<u64>,
}

#[derive(Deserialize, Serialize)]
struct Size {
    kind: Kind,
    size: u64,
    extents: u64,
    blocks: u64,
    in_use: u64,
    cached: u64,
    free: u64,
}

#[derive(Deserialize, Serialize)]
struct Map {
    grain: u64,
    runs: Vec<Run>,
}

/// Offset, length, kind, block size, bytes lent, bytes resident, extents.
#[derive(Deserialize, Serialize)]
struct Run(u64, u64, Kind, u64, u64, u64, u64);

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Span,
    Large,
    Mapping,
    Free,
    Released,
}

pub fn read(path: &Path) -> Result<Report> {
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
    let report: Report = serde_json::from_value(json).context("the report is damaged")?;
    for snapshot in report.peak.iter().chain([&report.last]) {
        snapshot.arena.check().and(snapshot.mappings.check()).context("the report is damaged")?;
    }
    Ok(report)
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
