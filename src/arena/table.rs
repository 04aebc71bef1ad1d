//! An array beside the heap that is mapped as far as the heap reaches, by any thread and with no lock.
//!
//! It grows in steps that depend only on its length, so threads that race ask for the same step. The kernel
//! lets one of them map it, and tells the others that the addresses are taken.

use crate::os::futex;
use crate::os::memory::{self, MapError};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::time::Duration;

/// A step is a multiple of this, which is a multiple of any kernel's page.
const STEP: usize = 64 << 10;

/// Where a table lies.
#[derive(Clone, Copy)]
pub struct Place {
    pub origin: usize,
    pub descends: bool,
}

impl Place {
    /// Where the bytes at `offsets` lie.
    #[inline]
    pub fn addresses(self, offsets: Range<usize>) -> Range<usize> {
        if self.descends {
            self.origin - offsets.end..self.origin - offsets.start
        } else {
            self.origin + offsets.start..self.origin + offsets.end
        }
    }
}

/// The bytes that are mapped, plus the number of threads that are trying to map the next step.
#[repr(transparent)]
pub struct Table(AtomicUsize);

impl Table {
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub fn mapped(&self) -> usize {
        Self::mapped_in(self.0.load(Acquire))
    }

    /// The same from a copy of its word.
    pub fn mapped_in(state: usize) -> usize {
        state / STEP * STEP
    }

    /// Offers a place for the table. `map` maps the first step there, and succeeds for one thread only.
    pub fn start(
        &self,
        place: Place,
        map: impl FnOnce(usize, usize) -> Result<(), MapError>,
    ) -> Result<(), MapError> {
        // The count tells a thread that learns the place early that the step is ours.
        let _ = self.0.fetch_update(AcqRel, Acquire, |state| (state < STEP).then_some(state + 1));
        let outcome = map(place.addresses(0..STEP).start, STEP);
        let finish = |state: usize| (state < STEP).then(|| if outcome.is_ok() { STEP } else { state - 1 });
        let _ = self.0.fetch_update(AcqRel, Acquire, finish);
        outcome
    }

    /// Maps at least `len` bytes, with `map`. `wait` lets other threads run, and returns false to give up on them.
    pub fn reach(
        &self,
        place: Place,
        len: usize,
        map: impl Fn(usize, usize) -> Result<(), MapError>,
        mut wait: impl FnMut() -> bool,
    ) -> Result<(), MapError> {
        loop {
            let join = |state: usize| (state / STEP * STEP < len).then_some(state + 1);
            let Ok(state) = self.0.fetch_update(AcqRel, Acquire, join) else { return Ok(()) };
            let start = state / STEP * STEP;
            let end = (start + start / 4 + 1).next_multiple_of(STEP);
            let step = place.addresses(start..end);
            if let Err(error) = map(step.start, step.len()) {
                let _ = self.0.fetch_update(AcqRel, Acquire, |state| (state < end).then(|| state - 1));
                let is_tried =
                    || error == MapError::Occupied && (start + 1..end).contains(&self.0.load(Acquire));
                while is_tried() && wait() {}
                if self.mapped() < end {
                    return Err(error);
                }
            }
            self.0.fetch_max(end, AcqRel);
        }
    }
}

/// For [`Table::reach`]: waits a fifth of a second in all.
pub fn patience() -> impl FnMut() -> bool {
    let mut polls = 0..2000;
    move || polls.next().inspect(|_| futex::sleep(Duration::from_micros(100))).is_some()
}

/// Maps a step. A table is touched here and there, so a long one must not get huge pages.
pub fn map_step(address: usize, len: usize) -> Result<(), MapError> {
    memory::map_at(address, len).inspect(|()| {
        if len > STEP {
            memory::advise_huge(address, len, false);
        }
    })
}
