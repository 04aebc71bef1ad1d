//! What a purge is asked for.

use crate::host::clock::Clock;
use crate::tuning::SLICE_US;

/// What may go, from the cheapest to the dearest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// Empty chunks, which cost no huge page.
    Chunks,
    /// Also the idle pages between spans and large blocks.
    Pages,
    /// Whatever the last sweep found free too, inside spans as well, where it is worth the loss of a huge page.
    Aged,
    /// Every free page. Only this waits for locks.
    All,
}

pub struct Goal<'a> {
    pub depth: Depth,
    /// The bytes of idle pages that are wanted, and that have gone.
    pub wanted: usize,
    pub gone: usize,
    /// Whether the free pages inside spans are wanted too.
    pub spans: bool,
    /// This much is the caller's own to give back, however long it takes. The rest gets one slice of time.
    pub own: usize,
    clock: &'a Clock,
    start_us: u64,
    is_cut_short: bool,
}

impl<'a> Goal<'a> {
    pub fn new(clock: &'a Clock, depth: Depth, wanted: usize, own: usize) -> Self {
        Self {
            depth,
            wanted,
            gone: 0,
            spans: depth == Depth::All,
            own,
            clock,
            start_us: clock.now_us(),
            is_cut_short: false,
        }
    }

    pub fn with_spans(self, spans: bool) -> Self {
        Self { spans, ..self }
    }

    pub fn missing(&self) -> usize {
        self.wanted.saturating_sub(self.gone)
    }

    fn is_within(&self, time_us: u64) -> bool {
        self.gone < self.own || self.clock.now_us().wrapping_sub(self.start_us) < time_us
    }

    pub fn has_time(&self) -> bool {
        !self.is_cut_short && self.is_within(SLICE_US)
    }

    /// Whether most of the slice is left. If not, it ends here.
    pub fn may_take_long(&mut self) -> bool {
        self.is_cut_short = !self.is_within(SLICE_US / 4);
        !self.is_cut_short
    }
}
