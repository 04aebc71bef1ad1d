//! `polymalloc holders`: what keeps the heap's blocks alive.

use std::process::ExitCode;

use anyhow::Result;

use crate::report::file;
use crate::scan::{Options, Scan};
use crate::target::Named;
use crate::text::{self, amount, counted};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Named,

    /// Hold the process still while it is read; otherwise it is paused for moments only
    #[arg(long)]
    stop: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let target = args.target.open()?;
    target.warn_of_missing_names();
    let (subject, mut threads) = (target.subject(), target.threads());
    let (identity, options) = (subject.identity(), Options { stop: args.stop, for_holders: true });
    let holders = Scan::of(subject, &mut *threads, options)?.holders()?;
    if args.json {
        return text::print(&[file::answer("polymalloc-holders", &identity, &holders)?])
            .map(|()| ExitCode::SUCCESS);
    }
    let mut notes = holders.notes.clone();
    notes.extend((holders.unreached_blocks > 0).then(|| {
        format!(
            "{} in {} was not reached. To see whether that is lost, run: polymalloc leaks {}",
            amount(holders.unreached_bytes),
            counted(holders.unreached_blocks, "block"),
            args.target.quoted()
        )
    }));
    let gap = Vec::from_iter(notes.first().map(|_| String::new()));
    text::print(&[holders.lines(&identity.title()), gap, notes].concat()).map(|()| ExitCode::SUCCESS)
}
