//! `polymalloc top`: a live table of a running process, or one table of a core dump.

mod screen;
mod view;

use std::io::{self, IsTerminal};
use std::process::ExitCode;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::inspect::Subject;
use crate::target::{Named, Target};
use crate::text;
use screen::Screen;
use view::History;

const REFRESH: Duration = Duration::from_secs(1);
/// Growth takes several readings to see, so even one table is made from a short look.
const GLANCE: Duration = Duration::from_millis(500);
/// A slow or jerky rise gets more time to show whether it is steady.
const LONGEST_GLANCE: Duration = Duration::from_secs(2);
const GLANCE_STEP: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Named,

    /// Print the table once, as when the output is not a terminal
    #[arg(long)]
    once: bool,
}

pub fn main(args: Args) -> Result<ExitCode> {
    let (name, started) = (args.target.quoted(), Instant::now());
    let process = match args.target.open()? {
        Target::Live(process) => process,
        Target::Dump(dump) => {
            return text::print(&History::new(dump.report()?, name).view().lines())
                .map(|()| ExitCode::SUCCESS);
        }
    };
    let mut history = History::new(process.glance()?, name);
    let mut screen = if args.once || !io::stdout().is_terminal() { None } else { Some(Screen::open()?) };
    // A process that ends once it has been seen is news, and no wrong call.
    let ended = loop {
        let goes_on = match &mut screen {
            Some(screen) => screen.show(&history, REFRESH)?,
            None => {
                thread::sleep(GLANCE_STEP);
                let limit = if history.may_be_growing() { LONGEST_GLANCE } else { GLANCE };
                started.elapsed() < limit || history.timeline.points().len() < 3
            }
        };
        if !goes_on {
            break None;
        }
        match process.glance() {
            Ok(report) => history.push(report),
            Err(error) => break Some(error),
        }
    };
    drop(screen);
    text::print(&history.view().lines())?;
    ended.inspect(|error| eprintln!("polymalloc: {error:#}"));
    Ok(ExitCode::SUCCESS)
}
