//! The `polymalloc` command.

mod compare;
mod diff;
mod inherited;
mod library;
mod manual;
mod map;
mod program;
#[allow(dead_code, unused_imports, reason = "its callers land next")]
mod report;
mod run;
mod settings;
#[allow(dead_code, unused_imports, reason = "its callers land next")]
mod symbols;
#[allow(dead_code, reason = "its callers land next")]
mod text;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// Run a program on the polymalloc heap, compare allocators on it, or draw its heap
#[derive(Parser)]
#[command(name = "polymalloc", version, disable_help_subcommand = true)]
#[command(after_long_help = include_str!("environment.txt"))]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a program on polymalloc
    Run(run::Args),
    /// Measure a program on the system allocator, the four strategies and any others
    Compare(compare::Args),
    /// Draw a report as one self-contained page
    Map(map::Args),
    /// Show what grew between two reports
    Diff(diff::Args),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a directory
    #[command(hide = true)]
    ManPages { directory: PathBuf },
}

fn main() -> ExitCode {
    if let Some(status) = compare::launcher::take_over() {
        return status;
    }
    let outcome: anyhow::Result<ExitCode> = match Cli::parse().command {
        Command::Run(args) => run::main(args),
        Command::Compare(args) => compare::main(args),
        Command::Map(args) => map::main(args),
        Command::Diff(args) => diff::main(args),
        Command::Completions { shell } => manual::completions(Cli::command(), shell),
        Command::ManPages { directory } => manual::man_pages(Cli::command(), &directory),
    };
    // As with clap's own errors, 2 means that the call was wrong.
    outcome.unwrap_or_else(|error| {
        eprintln!("polymalloc: {error:#}");
        ExitCode::from(2)
    })
}
