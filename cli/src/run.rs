//! `polymalloc run`: becomes the user's program, with the library preloaded.
//!
//! There is no parent left in between, so streams, signals and the exit status need no forwarding.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::ValueHint;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::settings::{self, STRATEGY_VARIABLE, Strategy};
use crate::{inherited, library, program};

#[derive(clap::Args)]
pub struct Args {
    /// The heap's strategy [default: POLYMALLOC_STRATEGY, or else bucket]
    #[arg(short, long, ignore_case = true)]
    strategy: Option<Strategy>,

    /// Print the heap's statistics on stderr at exit
    #[arg(long)]
    stats: bool,

    /// Also catch writes outside a block and to a freed one
    #[arg(long)]
    check: bool,

    /// Fail allocations past this size, such as 512M or 2GiB
    #[arg(long, value_name = "SIZE", value_parser = settings::size)]
    limit: Option<u64>,

    /// Write a JSON report for `polymalloc map` at exit; %p is the process id
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(settings::output_path))]
    report: Option<PathBuf>,

    /// Write a heap profile for pprof at exit; %p is the process id
    #[arg(long, value_name = "FILE", value_parser = PathBufValueParser::new().try_map(settings::output_path))]
    profile: Option<PathBuf>,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD", value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let settings: [(_, Option<OsString>); _] = [
        ("LD_PRELOAD", Some(library::preload_list(Some(&library::find()?)))),
        (STRATEGY_VARIABLE, args.strategy.map(|strategy| strategy.name().into())),
        ("POLYMALLOC_STATS", args.stats.then(|| "1".into())),
        ("POLYMALLOC_CHECK", args.check.then(|| "full".into())),
        ("POLYMALLOC_LIMIT", args.limit.map(|bytes| bytes.to_string().into())),
        ("POLYMALLOC_REPORT", args.report.map(Into::into)),
        ("POLYMALLOC_PROFILE", args.profile.map(Into::into)),
    ];
    let name = &args.command[0];
    program::warn_if_out_of_reach(name);

    let mut command = Command::new(name);
    command.args(&args.command[1..]);
    command.envs(settings.into_iter().filter_map(|(variable, value)| Some((variable, value?))));
    inherited::restore_for(&mut command);
    let error = command.exec();

    eprintln!("polymalloc: cannot run {}: {error}", name.display());
    // The statuses that shells and env(1) give.
    Ok(ExitCode::from(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }))
}
