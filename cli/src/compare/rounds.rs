//! Runs the program on every allocator in turn, round after round, and notes who misbehaves.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::allocator::Allocator;
use super::launcher::Usage;
use super::trial::{Subject, Trial};

/// What one allocator did.
#[derive(Default)]
pub struct Record {
    pub runs: Vec<Usage>,
    /// How the run ended that put the allocator out of the comparison.
    pub failure: Option<String>,
    pub output_differs: bool,
    /// A line on stderr, where the reference run printed none.
    pub remark: Option<String>,
}

pub struct Outcome {
    /// One for each allocator, in their order.
    pub records: Vec<Record>,
    /// False when the program's output varies on the system allocator alone.
    pub output_checked: bool,
}

/// Measures `runs` runs on each allocator. The first is the system's, which gave `reference`.
pub fn play(subject: &Subject, allocators: &[Allocator], runs: u32, reference: &Trial) -> Result<Outcome> {
    let count = allocators.len();
    let style = ProgressStyle::with_template("{msg:12!} {wide_bar:.cyan} {pos}/{len}  {eta} left")?;
    let progress = ProgressBar::new(u64::from(runs) * count as u64)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);

    let mut records: Vec<_> = allocators.iter().map(|_| Record::default()).collect();
    for round in 0..runs as usize {
        // Each round starts one place on, so that drift in the machine favours no one.
        for index in (0..count).map(|place| (place + round) % count) {
            if records[index].failure.is_none() {
                progress.set_message(allocators[index].name.clone());
                records[index].add(subject.run_on(&allocators[index])?, reference);
            }
            progress.inc(1);
        }
    }

    let mut output_checked = !records[0].output_differs;
    if output_checked && records.iter().any(|record| record.output_differs) {
        // The output may hold the time of day, and have changed since the system's last turn.
        output_checked = subject.run_on(&allocators[0])?.stdout_digest == reference.stdout_digest;
    }
    for record in &mut records {
        record.output_differs &= output_checked;
    }
    Ok(Outcome { records, output_checked })
}

impl Record {
    fn add(&mut self, trial: Trial, reference: &Trial) {
        if trial.status() != reference.status() {
            self.failure = Some(trial.ending());
            return;
        }
        self.output_differs |= trial.stdout_digest != reference.stdout_digest;
        if reference.last_words.is_none() && self.remark.is_none() {
            self.remark = trial.last_words;
        }
        self.runs.push(trial.usage);
    }
}
