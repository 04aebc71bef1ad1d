//! Where a program's processor time goes, from the call chains that `perf` samples.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::setup::{self, Allocator};
use crate::workloads::Workload;

/// A sample counts for the first of these that fits it.
const PLACES: [&str; 5] = ["allocator", "clearing pages", "page faults", "mapping calls", "other kernel"];

/// Parts of the names of the kernel's functions, for the three places after the allocator.
const KERNEL_FUNCTIONS: [&[&str]; 3] = [
    &["clear_page", "clear_huge_page", "clear_highpage", "folio_zero_user", "init_pages"],
    &["page_fault", "do_mem_abort"],
    &[
        "sys_mmap",
        "sys_munmap",
        "sys_mremap",
        "sys_madvise",
        "sys_mprotect",
        "sys_mincore",
        "sys_brk",
        "exit_mmap",
    ],
];

pub fn header() -> Vec<String> {
    [""].into_iter().chain(PLACES).map(str::to_owned).collect()
}

/// A row of the table: the workload and allocator, then a percentage for each place.
pub fn measure(workload: &Workload, allocator: &Allocator) -> Result<Vec<String>> {
    let folder = tempfile::tempdir()?;
    let data = folder.path().join("perf.data");
    // A clock is sampled, not cycles, because many virtual machines have no counters.
    let mut record = setup::among_workloads("perf");
    record
        .args(["record", "--quiet", "--no-buildid", "-e", "cpu-clock", "-F", "4000", "-g", "-o"])
        .arg(&data);
    setup::output(record.arg("--").args(allocator.under(&workload.command)))
        .context("this needs perf (Debian's linux-perf), and root or kernel.perf_event_paranoid=1")?;
    let chains = setup::output(
        Command::new("perf").args(["script", "--no-inline", "-F", "ip,sym,dso", "-i"]).arg(&data),
    )?;
    let shares = shares(&chains, &Path::new(&allocator.library).canonicalize()?.display().to_string())?;
    let name = format!("`{}` on {}", workload.name, allocator.name);
    Ok([name].into_iter().chain(shares.map(|share| format!("{share:.1}%"))).collect())
}

/// `chains` has a paragraph for each sample, and in it a line for each frame, the innermost first.
fn shares(chains: &str, library: &str) -> Result<[f64; PLACES.len()]> {
    let (mut counts, mut total) = ([0u32; PLACES.len()], 0u32);
    for chain in chains.split("\n\n").map(str::trim).filter(|chain| !chain.is_empty()) {
        total += 1;
        let kernel: Vec<_> =
            chain.lines().take_while(|frame| frame.ends_with("([kernel.kallsyms])")).collect();
        let passes =
            |parts: &&[&str]| kernel.iter().any(|frame| parts.iter().any(|part| frame.contains(part)));
        if !kernel.is_empty() {
            counts[1 + KERNEL_FUNCTIONS.iter().position(passes).unwrap_or(KERNEL_FUNCTIONS.len())] += 1;
        } else if chain.lines().next().is_some_and(|frame| frame.ends_with(&format!("({library})"))) {
            counts[0] += 1;
        }
    }
    ensure!(counts[2] > 0, "perf saw no page fault, so it cannot read the kernel's symbols: run it as root");
    Ok(counts.map(|count| 100.0 * f64::from(count) / f64::from(total)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_counts_once_and_where_it_was_running() {
        let kernel = |names: &[&str]| {
            let frames: String =
                names.iter().map(|name| format!("\tffff {name} ([kernel.kallsyms])\n")).collect();
            format!("\n{frames}\t10 malloc (/lib/ours.so)\n\n")
        };
        let chains = [
            "\n\t10 malloc (/lib/ours.so)\n\t20 main (/bin/program)\n\n".into(),
            "\n\t20 handle_page_fault (/bin/program)\n\t10 malloc (/lib/ours.so)\n\n".into(),
            kernel(&["clear_page_erms", "asm_exc_page_fault"]).repeat(2),
            kernel(&["do_anonymous_page", "asm_exc_page_fault"]).repeat(3),
            kernel(&["zap_pte_range", "__x64_sys_madvise"]),
            kernel(&["__x64_sys_read"]).repeat(2),
        ];
        assert_eq!(shares(&chains.concat(), "/lib/ours.so").unwrap(), [10.0, 20.0, 30.0, 10.0, 20.0]);
        assert!(shares(&chains[0], "/lib/ours.so").is_err());
    }
}
