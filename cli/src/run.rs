//! `polymalloc run`: becomes the user's program, with the library preloaded.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

#[derive(clap::Args)]
pub struct Args {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn main(args: Args) -> anyhow::Result<ExitCode> {
    let library = std::env::current_exe()?.with_file_name("libpolymalloc.so");
    Err(Command::new(&args.command[0]).args(&args.command[1..]).env("LD_PRELOAD", library).exec().into())
}
