//! What a comparison found, in the shape that `--json` writes.

use std::ffi::OsString;

use serde::Serialize;

use super::allocator::Allocator;
use super::launcher::Usage;
use super::rounds::{Outcome, Record};
use super::statistics::{self, Summary};

const FORMAT_VERSION: u32 = 1;

#[derive(Serialize)]
pub struct Results {
    pub version: u32,
    pub command: Vec<String>,
    pub runs: u32,
    pub output_checked: bool,
    /// The system's first.
    pub allocators: Vec<Row>,
    /// The best, then those within noise of it. Flagged allocators take no part.
    pub fastest: Vec<String>,
    pub leanest: Vec<String>,
}

#[derive(Serialize)]
pub struct Row {
    pub name: String,
    pub failure: Option<String>,
    pub output_differs: bool,
    pub stderr: Option<String>,
    /// None after a failure.
    #[serde(flatten)]
    pub costs: Option<Costs>,
}

#[derive(Serialize)]
pub struct Costs {
    pub seconds: Summary,
    pub user_seconds: Summary,
    pub system_seconds: Summary,
    pub peak_rss_bytes: Summary,
    pub faults: Summary,
}

/// Picks one of the costs.
pub type Measure = fn(&Costs) -> &Summary;

impl Results {
    pub fn new(command: &[OsString], runs: u32, allocators: &[Allocator], outcome: Outcome) -> Self {
        let rows: Vec<_> = allocators.iter().zip(outcome.records).map(Row::new).collect();
        Self {
            version: FORMAT_VERSION,
            command: command.iter().map(|word| word.to_string_lossy().into_owned()).collect(),
            runs,
            output_checked: outcome.output_checked,
            fastest: leaders(&rows, |costs| &costs.seconds),
            leanest: leaders(&rows, |costs| &costs.peak_rss_bytes),
            allocators: rows,
        }
    }

    pub fn mean(&self, name: &str, measure: Measure) -> Option<f64> {
        Some(measure(self.allocators.iter().find(|row| row.name == name)?.costs.as_ref()?).mean)
    }
}

impl Row {
    fn new((allocator, record): (&Allocator, Record)) -> Self {
        let summary = |field: fn(&Usage) -> f64| Summary::of(record.runs.iter().map(field).collect());
        let costs = record.failure.is_none().then(|| Costs {
            seconds: summary(|run| run.seconds),
            user_seconds: summary(|run| run.user_seconds),
            system_seconds: summary(|run| run.system_seconds),
            peak_rss_bytes: summary(|run| run.peak_rss_bytes as f64),
            faults: summary(|run| run.faults as f64),
        });
        let Record { failure, output_differs, remark, .. } = record;
        Self { name: allocator.name.clone(), failure, output_differs, stderr: remark, costs }
    }

    pub fn is_flagged(&self) -> bool {
        self.failure.is_some() || self.output_differs
    }
}

fn leaders(rows: &[Row], measure: Measure) -> Vec<String> {
    let sound = rows.iter().filter(|row| !row.is_flagged());
    let (names, field): (Vec<_>, Vec<_>) =
        sound.filter_map(|row| Some((&row.name, measure(row.costs.as_ref()?)))).unzip();
    statistics::leaders(&field).into_iter().map(|index| names[index].clone()).collect()
}
