//! Says on stderr how far a long scan is. A thread of its own does that, so a full pipe cannot prolong a stop.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use console::Term;
use parking_lot::Mutex;

/// The first line comes after this, and so does each later one unless they overwrite each other.
const QUIET: Duration = Duration::from_secs(2);
const ON_A_TERMINAL: Duration = Duration::from_millis(200);

#[derive(Default)]
struct State {
    /// What is being done, and how much there is of it.
    step: Mutex<(String, usize)>,
    done: AtomicUsize,
}

pub struct Progress {
    state: Arc<State>,
    running: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Progress {
    pub fn start() -> Self {
        let (state, (running, ended)) = (Arc::<State>::default(), mpsc::channel());
        let seen = state.clone();
        let teller = thread::spawn(move || {
            let (stderr, mut wait) = (Term::stderr(), QUIET);
            while ended.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let (step, whole) = seen.step.lock().clone();
                let share = (100 * seen.done.load(Relaxed)).checked_div(whole);
                let line = format!(
                    "polymalloc: {step}{}",
                    share.map_or("…".into(), |it| format!(": {}%", it.min(100)))
                );
                if stderr.is_term() {
                    wait = ON_A_TERMINAL;
                    let _ = stderr.clear_line().and_then(|()| stderr.write_str(&line));
                } else {
                    let _ = stderr.write_line(&line);
                }
            }
            if wait == ON_A_TERMINAL {
                let _ = stderr.clear_line();
            }
        });
        Self { state, running: Some((running, teller)) }
    }

    /// `whole` is zero if that is not known.
    pub fn step(&self, step: impl Into<String>, whole: usize) {
        *self.state.step.lock() = (step.into(), whole);
        self.state.done.store(0, Relaxed);
    }

    pub fn advance(&self, by: usize) {
        self.state.done.fetch_add(by, Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some((running, teller)) = self.running.take() {
            drop(running);
            let _ = teller.join();
        }
    }
}
