//! `polymalloc snapshot`: writes a report of a running process.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::process::Process;
use crate::report::{file, sites};
use crate::settings;

#[derive(clap::Args)]
pub struct Args {
    /// The process, which must be running on polymalloc
    pid: u32,

    /// The report to write, for `polymalloc diff` and `polymalloc map`
    #[arg(short, long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(settings::output_path))]
    output: PathBuf,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let process = Process::named(args.pid, false)?;
    let mut report = process.report()?;
    sites::name(&mut report, &mut process.symbols());
    file::write(&args.output, &report)?;
    Ok(ExitCode::SUCCESS)
}
