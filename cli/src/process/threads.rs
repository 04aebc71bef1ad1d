//! Follows a process's threads through a scan, and disturbs them as little as it can.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

use super::pause::{Pause, Stopped};
use super::reader::Process;
use super::signals::Deferred;
use super::task::Task;
use crate::inspect::{Thread, Threads};

/// Stopping more at once would use up a short pause.
const BATCH: usize = 16;
/// The wait, in milliseconds, for threads to fall asleep again.
const SETTLING: usize = 10;
/// Threads that start threads are caught in a few rounds.
const MOST_ROUNDS: usize = 100;

pub struct Watch {
    pid: u32,
    allocator: Range<usize>,
    /// A thread that has told its own registers, and waits.
    parked: Option<Thread>,
    known: BTreeMap<u32, Stopped>,
    holds: usize,
    is_still: bool,
    /// Every thread was asleep after the last hold.
    has_settled: bool,
    pauses: Vec<Pause>,
    undisturbed: Option<Deferred>,
}

impl Stopped {
    /// Whether it has only gone back to its sleep since this stop. A wake-up in the instant after it goes unnoticed.
    fn sleeps_on(&self, task: &Task) -> bool {
        self.was_waiting && task.is_asleep && self.sleeps.is_some_and(|then| task.sleeps == Some(then + 1))
    }

    /// Whether it did nothing but sleep since the stop `before`.
    fn follows(&self, before: &Self) -> bool {
        self.was_waiting
            && self.thread.general == before.thread.general
            && before.sleeps.is_some_and(|then| self.sleeps == Some(then + 2))
    }
}

impl Watch {
    pub fn of(process: &Process, parked: Option<Thread>) -> Self {
        Self {
            pid: process.pid(),
            allocator: process.heap.library.code.clone(),
            parked,
            known: BTreeMap::new(),
            holds: 0,
            is_still: false,
            has_settled: false,
            pauses: Vec::new(),
            undisturbed: None,
        }
    }

    fn tasks(&self) -> Vec<Task> {
        let mut tasks = Task::all(self.pid);
        tasks.retain(|task| self.parked.as_ref().is_none_or(|parked| parked.own_id != task.own_id));
        tasks
    }

    fn stop(&mut self, tasks: &[Task], longest: Option<Duration>) -> Result<BTreeMap<u32, Stopped>> {
        let begun = Pause::begin(self.pid, tasks.into(), longest, self.allocator.clone());
        let (pause, stopped) = begun.with_context(|| format!("process {}", self.pid))?;
        self.pauses.push(pause);
        Ok(stopped.into_iter().map(|it| (it.thread.id, it)).collect())
    }

    fn hold_all(&mut self) -> Result<()> {
        self.known.clear();
        for _ in 0..MOST_ROUNDS {
            let mut tasks = self.tasks();
            tasks.retain(|task| !self.known.contains_key(&task.id));
            if tasks.is_empty() {
                let is_clear = |it: &Thread| !it.general.is_empty() && !it.is_running_in(&self.allocator);
                self.is_still = self.known.values().all(|it| is_clear(&it.thread));
                break;
            }
            let stopped = self.stop(&tasks, None)?;
            self.known.extend(stopped);
        }
        Ok(())
    }

    /// Each thread is stopped in the first two holds, and after that only if it has run. A stop restarts the timeout of
    /// `epoll_wait`. The busiest go last, and only the last batch stays stopped.
    fn hold_briefly(&mut self, longest: Duration) -> Result<()> {
        let (mut before, mut awake) = (std::mem::take(&mut self.known), Vec::new());
        for task in self.tasks() {
            if self.holds > 2 && before.get(&task.id).is_some_and(|it| it.sleeps_on(&task)) {
                self.known.extend(before.remove_entry(&task.id));
            } else {
                awake.push(task);
            }
        }
        awake.sort_by_key(|task| !task.is_asleep);
        let (rest, last) = awake.split_at(awake.len().saturating_sub(BATCH));
        for (batch, longest) in rest.chunks(BATCH).map(|it| (it, Duration::ZERO)).chain([(last, longest)]) {
            self.pauses.clear();
            let stopped = self.stop(batch, Some(longest))?;
            self.known.extend(stopped);
        }
        let has_slept = |(id, now): (&u32, &Stopped)| before.get(id).is_some_and(|then| now.follows(then));
        self.is_still =
            self.has_settled && before.len() == self.known.len() && self.known.iter().all(has_slept);
        self.has_settled = longest.is_zero() && self.settles();
        Ok(())
    }

    fn settles(&mut self) -> bool {
        self.pauses.clear();
        self.known.values().all(|it| it.was_waiting)
            && (0..SETTLING).any(|_| {
                thread::sleep(Duration::from_millis(1));
                self.tasks().iter().all(|task| self.known.get(&task.id).is_some_and(|it| it.sleeps_on(task)))
            })
    }
}

impl Threads for Watch {
    fn hold(&mut self, longest: Option<Duration>) -> Result<Vec<Thread>> {
        (self.holds, self.is_still) = (self.holds + 1, false);
        self.undisturbed.get_or_insert_with(Deferred::stops);
        match longest {
            None => self.hold_all()?,
            Some(longest) => self.hold_briefly(longest)?,
        }
        Ok(self.parked.iter().chain(self.known.values().map(|it| &it.thread)).cloned().collect())
    }

    fn release(&mut self) {
        self.pauses.clear();
        self.undisturbed = None;
    }

    fn stood_still(&self) -> bool {
        self.is_still
    }
}
