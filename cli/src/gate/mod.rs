//! `polymalloc run --leaks`: scans each of the program's processes as it exits.
//!
//! The library labels every block with its stack. At the exit it calls here, and waits until the scan is done.

mod door;
mod suppressions;

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use anyhow::Result;
use polymalloc_layers::report::farewell::Farewell;

use crate::inspect::{Subject, Thread};
use crate::process::{Process, Watch};
use crate::scan::{Options, Scan};
use crate::text::{amount, counted, printable};
use door::Door;
use suppressions::Suppressions;

/// LeakSanitizer's.
const LEAKED: u8 = 23;
const FAILED: u8 = 2;

pub struct Gate {
    door: Door,
    suppressions: Suppressions,
}

/// What came of all the processes.
#[derive(Default)]
pub struct Tally {
    has_checked: bool,
    has_leaked: bool,
    has_failed: bool,
}

impl Gate {
    pub fn open(suppressions: &[PathBuf], command: &mut Command) -> Result<Self> {
        let gate = Self { suppressions: Suppressions::read(suppressions)?, door: Door::open()? };
        command.env("POLYMALLOC_LEAKS", gate.door.setting());
        Ok(gate)
    }

    /// Serves one process after another, until [`Self::close`].
    pub fn serve(&self) -> Tally {
        let mut tally = Tally::default();
        self.door.receive(|caller| {
            // One that is killed while it waits might as well have been a moment sooner.
            let outcome =
                caller.and_then(|caller| match self.check(caller.pid, caller.farewell, &mut tally) {
                    Err(_) if caller.has_left() => Ok(Vec::new()),
                    outcome => outcome,
                });
            let lines = outcome.unwrap_or_else(|error| {
                tally.has_failed = true;
                vec![format!("polymalloc: cannot check for leaks: {error:#}")]
            });
            // The status tells, even if nobody reads this.
            let _ = io::stderr()
                .write_all(String::from_iter(lines.into_iter().map(|line| line + "\n")).as_bytes());
        });
        tally
    }

    pub fn close(&self) {
        self.door.close();
    }

    fn check(&self, pid: u32, farewell: Farewell, tally: &mut Tally) -> Result<Vec<String>> {
        let process = Process::with_heap(pid, farewell.heap)?;
        let exiting = Thread {
            id: farewell.thread as u32,
            own_id: farewell.thread as u32,
            general: farewell.caller.registers.map(|word| word as u64).into(),
            stack_pointer: farewell.caller.stack_pointer,
            thread_pointer: farewell.thread_pointer,
            is_at_call: true,
            ..Thread::default()
        };
        let (mut threads, mut used) = (Watch::of(&process, Some(exiting)), BTreeSet::new());
        let mut scan = Scan::of(&process, &mut threads, Options { stop: true, for_holders: false })?;
        let leaks = scan.leaks(&mut process.symbols(), |frames| {
            self.suppressions.find(frames).inspect(|&pattern| _ = used.insert(pattern)).is_some()
        })?;
        tally.has_checked = true;
        tally.has_leaked |= leaks.lost_blocks > 0;

        let (title, mut lines) = (process.identity().title(), Vec::new());
        if leaks.lost_blocks > 0 {
            let lost = format!("{} in {}", amount(leaks.lost_bytes), counted(leaks.lost_blocks, "block"));
            lines = [
                vec![format!("polymalloc: {title} has leaked {lost}")],
                leaks.in_full(),
                vec![String::new()],
                leaks.notes,
            ]
            .concat();
        }
        if leaks.suppressed_blocks > 0 {
            let patterns =
                Vec::from_iter(used.iter().map(|pattern| format!("leak:{}", printable(pattern)))).join(", ");
            let blocks = counted(leaks.suppressed_blocks, "block");
            lines.push(format!(
                "polymalloc: {title}: {} in {blocks} suppressed by {patterns}",
                amount(leaks.suppressed_bytes)
            ));
        }
        Ok(lines)
    }
}

impl Tally {
    /// The status that takes the place of the program's, if any does.
    pub fn verdict(&self, program: ExitStatus) -> Option<u8> {
        if !self.has_checked && !self.has_failed {
            eprintln!(
                "polymalloc: warning: nothing was checked for leaks: no process on polymalloc returned from `main` or called `exit`"
            );
        }
        [(self.has_leaked, LEAKED), (self.has_failed, FAILED)]
            .into_iter()
            .find(|it| it.0 && program.success())
            .map(|it| it.1)
    }
}
