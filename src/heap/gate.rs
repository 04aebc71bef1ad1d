//! A gate that many threads pass at once, and that one can close to have the heap at rest.
//!
//! Every slow path holds a [`Pass`], so behind a closed gate no lock is held and no structure is half
//! changed. `fork` and the heap's survey need just that, and neither has to know a strategy's locks.
//!
//! A thread that `fork` keeps waiting may hold a lock that `fork` itself goes on to want: one of stdio's,
//! or one that another library's handler takes. So it waits only briefly, and is then turned away to
//! make do without the heap.

use crate::os::futex::{self, Word};
use crate::os::hash;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::time::Duration;

const OPEN: u32 = 0;
/// Closed by a thread that will take no one else's lock.
const CLOSED: u32 = 1;
const FORKING: u32 = 2;
/// Closed for a `fork` that has taken too long.
const STALLED: u32 = 3;

const FORK_PATIENCE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_micros(50);
const LANES: usize = 16;

/// A count of the threads inside. There are several, so that threads seldom share a cache line.
#[repr(align(64))]
struct Lane(Word);

pub struct Gate {
    state: Word,
    /// The thread that has the gate closed. It may still pass.
    closer: AtomicUsize,
    waiting: Word,
    lanes: [Lane; LANES],
}

/// Proof of being inside. A thread that has one must not ask for another.
pub struct Pass<'a>(&'a Word);

impl Drop for Pass<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}

/// The gate stays closed for as long as this lives.
pub struct Closed<'a>(Option<&'a Gate>);

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        if let Some(gate) = self.0 {
            gate.open();
        }
    }
}

/// `thread` in each method is the caller's [`crate::os::thread::id`].
impl Gate {
    pub const fn new() -> Self {
        Self {
            state: Word::new(OPEN),
            closer: AtomicUsize::new(0),
            waiting: Word::new(0),
            lanes: [const { Lane(Word::new(0)) }; LANES],
        }
    }

    #[inline]
    fn lane(&self, thread: usize) -> &Word {
        &self.lanes[hash::mix(thread) >> (usize::BITS - LANES.ilog2())].0
    }

    fn is_closer(&self, thread: usize) -> bool {
        self.closer.load(Relaxed) == thread
    }

    /// Waits for the gate to be open, and passes. Returns `None` if a `fork` has stalled.
    #[inline]
    pub fn enter(&self, thread: usize) -> Option<Pass<'_>> {
        self.try_enter(thread).or_else(|| self.wait_to_enter(thread))
    }

    #[inline]
    fn try_enter(&self, thread: usize) -> Option<Pass<'_>> {
        let pass = Pass(self.lane(thread));
        // Either we see the closer's state, or it sees our count.
        pass.0.fetch_add(1, SeqCst);
        (self.state.load(SeqCst) == OPEN || self.is_closer(thread)).then_some(pass)
    }

    #[cold]
    fn wait_to_enter(&self, thread: usize) -> Option<Pass<'_>> {
        self.waiting.fetch_add(1, SeqCst);
        let pass = loop {
            match self.state.load(SeqCst) {
                OPEN => match self.try_enter(thread) {
                    None => {}
                    pass => break pass,
                },
                CLOSED => futex::wait(&self.state, CLOSED, None),
                FORKING => {
                    futex::wait(&self.state, FORKING, Some(FORK_PATIENCE));
                    let _ = self.state.compare_exchange(FORKING, STALLED, Relaxed, Relaxed);
                }
                _ => break None,
            }
        };
        // `reset` may have forgotten us, if an earlier handler started this thread in a new child.
        let _ = self.waiting.fetch_update(Relaxed, Relaxed, |waiting| waiting.checked_sub(1));
        pass
    }

    /// Closes the gate and waits for those inside to leave. The caller has no pass.
    pub fn close(&self, thread: usize) -> Closed<'_> {
        if self.is_closer(thread) {
            return Closed(None);
        }
        self.shut(thread, CLOSED);
        Closed(Some(self))
    }

    /// As [`Self::close`], until [`Self::open`] in the parent and [`Self::reset`] in the child.
    pub fn close_for_fork(&self, thread: usize) {
        self.shut(thread, FORKING);
    }

    fn shut(&self, thread: usize, closed: u32) {
        // Those who waited last time go first, or a loop of closings would starve them.
        while self.waiting.load(Relaxed) != 0
            || self.state.compare_exchange(OPEN, closed, SeqCst, Relaxed).is_err()
        {
            futex::sleep(POLL);
        }
        self.closer.store(thread, Relaxed);
        for lane in &self.lanes {
            while lane.0.load(SeqCst) != 0 {
                futex::sleep(POLL);
            }
        }
    }

    pub fn open(&self) {
        self.closer.store(0, Relaxed);
        self.state.store(OPEN, SeqCst);
        if self.waiting.load(SeqCst) != 0 {
            futex::wake(&self.state, i32::MAX);
        }
    }

    /// Forgets the threads that a child of `fork` does not have. Returns whether any was inside.
    pub fn reset(&self) -> bool {
        self.waiting.store(0, Relaxed);
        self.open();
        self.lanes.iter().filter(|lane| lane.0.load(Relaxed) != 0 && lane.0.swap(0, Relaxed) != 0).count() > 0
    }

    /// Whether the caller is a signal handler that has interrupted its own thread inside the gate.
    /// Lanes are shared, so it takes a second to be sure.
    pub fn is_inside(&self, thread: usize) -> bool {
        self.is_closer(thread)
            || (0..1000).all(|_| {
                let occupied = self.lane(thread).load(Acquire) != 0;
                if occupied {
                    futex::sleep(Duration::from_millis(1));
                }
                occupied
            })
    }
}
