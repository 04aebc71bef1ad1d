//! Runs the program on every allocator, in turn or in pairs, round after round, and notes who misbehaves.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::allocator::Allocator;
use super::launcher::Usage;
use super::statistics;
use super::trial::{Subject, Trial};

/// What one allocator did.
#[derive(Default)]
pub struct Record {
    pub runs: Vec<Usage>,
    /// For each pair that both sides finished, its processor time as a multiple of the baseline's.
    pub ratios: Vec<f64>,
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

/// Who is measured, and how.
pub struct Plan<'a> {
    /// The allocator that gave the reference run. It need not be among those that are timed.
    pub system: &'a Allocator,
    pub allocators: &'a [Allocator],
    pub runs: u32,
    /// The index of the allocator that each of the others is paired with. With none, they take turns.
    pub baseline: Option<usize>,
}

pub fn play(subject: &Subject, plan: &Plan, reference: &Trial) -> Result<Outcome> {
    let &Plan { system, allocators, runs, baseline } = plan;
    let mut order: Vec<_> = (0..allocators.len()).filter(|&index| Some(index) != baseline).collect();
    let style = ProgressStyle::with_template("{msg:12!} {wide_bar:.cyan} {pos}/{len}  {eta} left")?;
    let progress = ProgressBar::new(u64::from(runs) * order.len() as u64)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);

    let mut records: Vec<_> = allocators.iter().map(|_| Record::default()).collect();
    for round in 0..runs {
        for &index in &order {
            if records[index].failure.is_none() {
                progress.set_message(allocators[index].name.clone());
                // Once the baseline has failed, the others run alone and are still checked.
                match baseline.filter(|&baseline| records[baseline].failure.is_none()) {
                    Some(baseline) => {
                        // Starting first may be an advantage, so the two sides alternate.
                        let sides = if round % 2 == 0 { [baseline, index] } else { [index, baseline] };
                        let trials = subject.run_together(sides.map(|side| &allocators[side]))?;
                        for (side, trial) in sides.into_iter().zip(trials) {
                            records[side].add(trial, reference);
                        }
                        let ratio = latest_ratio(&records[index], &records[baseline]);
                        records[index].ratios.extend(ratio);
                    }
                    None => records[index].add(subject.run_on(&allocators[index])?, reference),
                }
            }
            progress.inc(1);
        }
        // Each round starts one place on, so that drift in the machine favours no one.
        order.rotate_left(1);
    }

    let mut output_checked = !(allocators[0].name == system.name && records[0].output_differs);
    if output_checked && records.iter().any(|record| record.output_differs) {
        // The output may hold the time of day, and have changed since the system's last turn.
        output_checked = subject.run_on(system)?.stdout_digest == reference.stdout_digest;
    }
    for record in &mut records {
        record.output_differs &= output_checked;
    }
    Ok(Outcome { records, output_checked })
}

/// The ratio of the pair that has just run, unless a side failed.
fn latest_ratio(ours: &Record, baseline: &Record) -> Option<f64> {
    let seconds = |record: &Record| {
        record.runs.last().filter(|_| record.failure.is_none()).map(Usage::processor_seconds)
    };
    Some(statistics::time_ratio(seconds(ours)?, seconds(baseline)?))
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
