//! The driver of `make bench`: runs `polymalloc compare` on each workload and writes up the results.
//!
//! It runs from the top of the source tree. Only a complete run changes the docs.

mod plot;
mod results;
mod setup;
mod tables;
mod workloads;

use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;

use crate::results::{Row, STRATEGIES};
use crate::setup::Setup;
use crate::workloads::Workload;

const PEERS: [&str; 4] = ["mimalloc", "snmalloc", "jemalloc", "tcmalloc"];
const PAGE: &str = "docs/benchmarks.md";
const PLOT: &str = "benchmarks.svg";

#[derive(Parser)]
struct Args {
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Names of workloads, or of sets
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    #[arg(long, value_delimiter = ',', value_parser = STRATEGIES, default_values = STRATEGIES)]
    strategy: Vec<String>,
    #[arg(long, value_delimiter = ',', value_parser = PEERS, default_values = PEERS)]
    peers: Vec<String>,
    /// Do not warm the machine's free memory before each run
    #[arg(long)]
    cold: bool,
    /// Keep the workloads that the last run finished
    #[arg(long)]
    resume: bool,
}

fn main() -> ExitCode {
    let Err(error) = bench(Args::parse()) else { return ExitCode::SUCCESS };
    eprintln!("bench: {error:#}");
    ExitCode::FAILURE
}

fn bench(args: Args) -> Result<()> {
    let chosen = choose(&args.only)?;
    let complete = chosen.len() == workloads::all().len()
        && STRATEGIES.iter().all(|name| args.strategy.iter().any(|chosen| chosen == name))
        && args.peers.len() == PEERS.len();
    let setup = Setup::new(args.runs, args.cold, args.strategy, &args.peers)?;
    let mode = if args.cold { "cold" } else { "warm" };
    let directory =
        env::current_dir()?.join("target/bench/results").join(if complete { mode } else { "partial" });
    prepare(&directory, &setup, args.resume)?;

    let (mut rows, mut faults) = (Vec::new(), String::new());
    for (index, workload) in chosen.iter().enumerate() {
        println!("\n[{}/{}] {}", index + 1, chosen.len(), workload.name);
        match measure(workload, &setup, &directory) {
            Ok(row) => rows.push(row),
            Err(error) => faults += &format!("\n  {}: {error:#}", workload.name),
        }
    }
    ensure!(faults.is_empty(), "these workloads went wrong, and RESUME=1 runs them alone:{faults}");

    let summary = format!("{}\n{}\n{}", setup.method(), tables::means(&rows), tables::losses(&rows));
    let details = format!(
        "### Seconds\n\n{}\n### Peak RSS in MiB\n\n{}",
        tables::each_workload(&rows, |cost| cost.seconds, 3),
        tables::each_workload(&rows, |cost| cost.mebibytes, 1)
    );
    let full = format!("![Time against peak RSS]({PLOT})\n\n{summary}\n{details}");
    println!("\n{details}\n{summary}");
    fs::write(directory.join("results.md"), &full)?;
    fs::write(directory.join(PLOT), plot::svg(&rows))?;
    if !complete {
        println!("Wrote {}. A partial run leaves the docs alone.", directory.display());
        return Ok(());
    }
    let section = if args.cold { summary } else { full };
    fs::write(PAGE, tables::splice(&fs::read_to_string(PAGE)?, mode, &section).context(PAGE)?)?;
    if !args.cold {
        fs::copy(directory.join(PLOT), Path::new(PAGE).with_file_name(PLOT))?;
    }
    println!("Wrote {PAGE}.");
    Ok(())
}

fn choose(only: &[String]) -> Result<Vec<Workload>> {
    let mut all = workloads::all();
    let answers_to =
        |workload: &Workload, name: &String| name == workload.name || name == workload.set.name();
    if let Some(unknown) = only.iter().find(|name| !all.iter().any(|workload| answers_to(workload, name))) {
        let names: Vec<_> = all.iter().map(|workload| workload.name).collect();
        bail!("no workload is called {unknown}; choose from core, extra, {}", names.join(", "));
    }
    all.retain(|workload| only.is_empty() || only.iter().any(|name| answers_to(workload, name)));

    let search = env::var_os("PATH").unwrap_or_default();
    let absent = |program| !env::split_paths(&search).any(|directory| directory.join(program).is_file());
    let needs = all.iter().filter_map(|workload| workload.needs);
    let missing: Vec<_> = needs.filter(|&(program, _)| absent(program)).map(|(_, package)| package).collect();
    ensure!(missing.is_empty(), "first run: apt-get install {}", missing.join(" "));
    Ok(all)
}

/// Empties `directory`, unless its results are to be kept and were measured in just the same way.
fn prepare(directory: &Path, setup: &Setup, resume: bool) -> Result<()> {
    let (path, description) = (directory.join("setup.json"), serde_json::to_string_pretty(setup)?);
    match fs::read_to_string(&path) {
        Ok(earlier) if resume => {
            ensure!(earlier == description, "cannot resume: the build or an option changed")
        }
        _ if directory.exists() => fs::remove_dir_all(directory)?,
        _ => {}
    }
    fs::create_dir_all(directory)?;
    Ok(fs::write(path, description)?)
}

fn measure(workload: &Workload, setup: &Setup, directory: &Path) -> Result<Row> {
    let json = directory.join(workload.name).with_extension("json");
    let read = || Row::parse(workload.name, workload.set, &fs::read_to_string(&json)?);
    if let Ok(earlier) = read() {
        return Ok(earlier);
    }
    let mut compare = Command::new(env::current_dir()?.join("target/release/polymalloc"));
    compare.args(["compare", "-n", &setup.runs.to_string(), "-s", &setup.strategies.join(",")]);
    compare.args(setup.peers.iter().map(|peer| format!("--with={}={}", peer.name, peer.library)));
    compare.args((!setup.cold).then_some("--prepare=exec ../../../target/bench/warm"));
    compare.arg("--json").arg(&json).arg("--").args(&workload.command);
    // The figures are for the default settings. Python would otherwise use a pool of its own.
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"POLYMALLOC_")) {
        compare.env_remove(name);
    }
    compare.env_remove("LD_PRELOAD").env("PYTHONMALLOC", "malloc");
    let status = compare.current_dir(workloads::DIRECTORY).stdin(Stdio::null()).status()?;
    ensure!(json.exists(), "polymalloc compare gave no results ({status})");
    read()
}
