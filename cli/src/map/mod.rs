//! `polymalloc map`: turns a report into one self-contained page.

mod page;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::ValueHint;

use crate::report::{file, sites};

#[derive(clap::Args)]
pub struct Args {
    /// A report written by `polymalloc run --report`, `polymalloc snapshot` or POLYMALLOC_REPORT
    #[arg(value_hint = ValueHint::FilePath)]
    report: PathBuf,

    /// The page to write
    #[arg(short, long, value_name = "FILE.html", value_hint = ValueHint::FilePath)]
    output: PathBuf,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let mut report = file::read(&args.report)?;
    let output = args.output.display();
    ensure!(
        !file::are_same(&args.report, &args.output),
        "{output} is the report itself; name another output"
    );
    sites::name_afterwards(&mut report);
    fs::write(&args.output, page::render(&report)?).with_context(|| format!("cannot write {output}"))?;
    if let others @ [_, ..] = &*file::relatives(&args.report) {
        eprintln!("polymalloc: this is {}; other processes wrote {}", report.title(), file::listed(others));
    }
    Ok(ExitCode::SUCCESS)
}
