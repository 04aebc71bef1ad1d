//! The sets of shapes: runs each once on each allocator, and keeps the figures that it prints.

use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Allocator};
use crate::workloads::Workload;
use crate::{plot, tables};

/// These mostly sleep, so the allocators' runs overlap. They are also the ones to plot.
const THROUGH_LOAD_AND_QUIET: [&str; 2] = ["after-load", "after-small-load"];

/// Between overlapping runs: long enough that their waves of load do not wait for a core.
const STAGGER: Duration = Duration::from_millis(2250);
const SAMPLE_EVERY: Duration = Duration::from_millis(40);

pub struct Shape {
    name: String,
    /// One for each allocator.
    runs: Vec<Run>,
}

struct Run {
    /// Each with its unit.
    figures: Vec<(f64, String)>,
    /// Seconds from the start, and MiB resident.
    samples: Vec<(f64, f64)>,
}

pub fn measure(workload: &Workload, allocators: &[Allocator]) -> Result<Shape> {
    let run_on = |allocator: &Allocator| run(workload, allocator).context(allocator.name.clone());
    let runs: Result<_> = if THROUGH_LOAD_AND_QUIET.contains(&workload.name.as_str()) {
        thread::scope(|scope| {
            let mut running = Vec::new();
            for allocator in allocators {
                running.push(scope.spawn(|| run_on(allocator)));
                thread::sleep(STAGGER);
            }
            running.into_iter().map(|run| run.join().expect("a run does not panic")).collect()
        })
    } else {
        allocators.iter().map(run_on).collect()
    };
    Ok(Shape { name: workload.name.clone(), runs: runs? })
}

fn run(workload: &Workload, allocator: &Allocator) -> Result<Run> {
    let words = allocator.under(&workload.command);
    let complaints = tempfile::NamedTempFile::new()?;
    let mut command = setup::among_workloads(&words[0]);
    let mut child = command.args(&words[1..]).stdout(Stdio::piped()).stderr(complaints.reopen()?).spawn()?;
    let (start, mut samples) = (Instant::now(), Vec::new());
    while child.try_wait()?.is_none() {
        samples.extend(resident(child.id()).map(|size| (start.elapsed().as_secs_f64(), size)));
        thread::sleep(SAMPLE_EVERY);
    }
    let (output, complaints) = (child.wait_with_output()?, fs::read_to_string(complaints)?);
    ensure!(output.status.success() && complaints.is_empty(), "{}: {}", output.status, complaints.trim());
    let figure = |line: &str| {
        let (figure, unit) = line.split_once(' ').with_context(|| format!("it printed {line:?}"))?;
        Ok((figure.parse()?, unit.into()))
    };
    let figures: Vec<_> = String::from_utf8(output.stdout)?.lines().map(figure).collect::<Result<_>>()?;
    ensure!(!figures.is_empty(), "it printed nothing");
    Ok(Run { figures, samples })
}

/// `None` once the process has ended.
fn resident(process: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes = status.split_once("VmRSS:")?.1.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? / 1024.0)
}

pub fn table(shapes: &[Shape], allocators: &[Allocator]) -> String {
    let header = [String::new()].into_iter().chain(allocators.iter().map(|each| each.name.clone()));
    let body = shapes.iter().flat_map(|shape| {
        shape.runs[0].figures.iter().enumerate().map(|(row, (_, unit))| {
            let figures: Vec<_> = shape.runs.iter().map(|run| run.figures[row].0).collect();
            tables::line(
                format!("`{}`, {unit}", shape.name),
                &figures,
                if unit.starts_with('×') { 2 } else { 1 },
            )
        })
    });
    tables::table(header.collect(), body.collect())
}

pub fn plot(shapes: &[Shape], allocators: &[Allocator]) -> Option<String> {
    let plotted = shapes.iter().filter(|shape| THROUGH_LOAD_AND_QUIET.contains(&shape.name.as_str()));
    let panels = plotted.map(|shape| {
        let curves =
            allocators.iter().zip(&shape.runs).map(|(each, run)| (each.name.as_str(), &run.samples[..]));
        plot::over_time(&shape.name, &curves.collect::<Vec<_>>())
    });
    let panels: Vec<_> = panels.collect();
    (!panels.is_empty()).then(|| plot::svg("Resident memory through load and quiet", &panels))
}
