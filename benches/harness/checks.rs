//! What each check mode costs, beside valgrind and AddressSanitizer.
//!
//! The figure is processor time, and the checkers take turns, so that other work on the machine falls on all alike.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Allocator};
use crate::tables;
use crate::workloads::Workload;

/// The words that go before a program, and how often it runs.
pub struct Checker {
    name: &'static str,
    start: Vec<String>,
    runs: u32,
}

#[derive(Clone, Copy)]
pub struct Cost {
    seconds: f64,
    peak_mib: f64,
}

/// glibc first.
pub fn line_up(ours: &Allocator, runs: u32) -> Result<Vec<Checker>> {
    let sanitizer = setup::output(Command::new("gcc").arg("-print-file-name=libasan.so"))?;
    ensure!(sanitizer.starts_with('/'), "gcc has no libasan.so");
    let preload = format!("LD_PRELOAD={}", sanitizer.trim());
    let command = Path::new(&ours.library).with_file_name("polymalloc");
    let words = |words: &[&str]| words.iter().map(|&word| word.to_owned()).collect();
    let mode =
        |name, check| Checker { name, start: ours.under(&[format!("POLYMALLOC_CHECK={check}")]), runs };
    Ok(vec![
        Checker { name: "glibc", start: words(&["env"]), runs },
        mode("Default", "frees"),
        mode("`sampled`", "sampled"),
        mode("`full`", "full"),
        Checker {
            name: "`--leaks`",
            start: words(&[&command.to_string_lossy(), "run", "--strategy", &ours.name, "--leaks", "--"]),
            runs,
        },
        Checker {
            name: "ASan's heap",
            start: words(&["env", &preload, "ASAN_OPTIONS=detect_leaks=0"]),
            runs: runs.min(3),
        },
        Checker { name: "valgrind", start: words(&["valgrind", "-q"]), runs: 1 },
    ])
}

/// Each checker's median cost.
pub fn measure(workload: &Workload, checkers: &[Checker]) -> Result<Vec<Cost>> {
    let mut costs = vec![Vec::new(); checkers.len()];
    for round in 0..checkers[0].runs {
        for (checker, costs) in checkers.iter().zip(&mut costs).filter(|(checker, _)| round < checker.runs) {
            costs.push(run(workload, checker).context(checker.name)?);
        }
    }
    let median = |costs: &[Cost], field: fn(&Cost) -> f64| {
        let mut values: Vec<_> = costs.iter().map(field).collect();
        values.sort_by(f64::total_cmp);
        values[values.len() / 2]
    };
    let typical = |costs: &Vec<_>| Cost {
        seconds: median(costs, |it| it.seconds),
        peak_mib: median(costs, |it| it.peak_mib),
    };
    Ok(costs.iter().map(typical).collect())
}

/// A run fails if polymalloc says anything, since none of these programs has a fault. Some have leaks.
fn run(workload: &Workload, checker: &Checker) -> Result<Cost> {
    let complaints = tempfile::NamedTempFile::new()?;
    let mut command = setup::among_workloads(&checker.start[0]);
    command
        .args(&checker.start[1..])
        .args(&workload.command)
        .stdout(Stdio::null())
        .stderr(complaints.reopen()?);
    let child = command.spawn().with_context(|| format!("cannot run {}", checker.start[0]))?.id();
    // SAFETY: all zero is a `rusage`, and the kernel writes only that and the status.
    let (status, usage) = unsafe {
        let (mut status, mut usage) = (-1, std::mem::zeroed::<libc::rusage>());
        libc::wait4(child as libc::pid_t, &mut status, 0, &mut usage);
        (status, usage)
    };
    let complaints = fs::read_to_string(complaints)?;
    let is_fault = |line: &str| line.contains("polymalloc: ") && !line.contains(" has leaked ");
    let is_clean = [0, 23 << 8].contains(&status) && !complaints.lines().any(is_fault);
    ensure!(is_clean, "wait status {status:#x}: {complaints}");
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    Ok(Cost {
        seconds: seconds(usage.ru_utime) + seconds(usage.ru_stime),
        peak_mib: usage.ru_maxrss as f64 / 1024.0,
    })
}

/// Time as a multiple of glibc's, and then peak memory.
pub fn tables(workloads: &[&Workload], checkers: &[Checker], costs: &[Vec<Cost>]) -> String {
    let header = |title: &str| {
        [title].into_iter().chain(checkers.iter().map(|checker| checker.name)).map(str::to_owned).collect()
    };
    let row = |name: &str, cell: &dyn Fn(usize) -> String| -> Vec<_> {
        [name.to_owned()].into_iter().chain((0..checkers.len()).map(cell)).collect()
    };
    let rows = |cell: &dyn Fn(&[Cost], usize) -> String| -> Vec<_> {
        let named = workloads.iter().map(|workload| format!("`{}`", workload.name)).zip(costs);
        named.map(|(name, costs)| row(&name, &|column| cell(costs, column))).collect()
    };
    let ratio = |costs: &[Cost], column: usize| costs[column].seconds / costs[0].seconds;
    let mean =
        |column| (costs.iter().map(|it| ratio(it, column).ln()).sum::<f64>() / costs.len() as f64).exp();
    let mut times = rows(&|costs, column| format!("{:.2}", ratio(costs, column)));
    times.push(row("Geometric mean", &|column| format!("{:.2}", mean(column))));
    let peaks = rows(&|costs, column| format!("{:.1}", costs[column].peak_mib));
    format!("{}\n{}", tables::table(header("CPU time"), times), tables::table(header("Peak RSS, MiB"), peaks))
}
