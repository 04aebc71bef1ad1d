//! The `polymalloc` command.

mod run;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Run a program on the polymalloc heap, compare allocators on it, or draw its heap
#[derive(Parser)]
#[command(name = "polymalloc", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program on polymalloc
    Run(run::Args),
}

fn main() -> ExitCode {
    let outcome: anyhow::Result<ExitCode> = match Cli::parse().command {
        Command::Run(args) => run::main(args),
    };
    // As with clap's own errors, 2 means that the call was wrong.
    outcome.unwrap_or_else(|error| {
        eprintln!("polymalloc: {error:#}");
        ExitCode::from(2)
    })
}
