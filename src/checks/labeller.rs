//! Numbers the stack of every allocation, for `run --leaks`.

use super::depot::{Depot, StackId};
use super::label::Label;
use super::tracer::Tracer;
use super::turn::{Later, Turn};
use crate::host::unwind::Frame;
use crate::os::{hash, thread};

const LANES: usize = 64;

/// As deep as LeakSanitizer's, so that a suppression finds the same frames. At most about 500 MiB of them.
pub type Stacks = Depot<30, { Label::MOST_STACKS / 2 }>;

pub struct Labeller {
    pub stacks: Stacks,
    /// A call takes any that is free. One that `fork` has left taken stays so.
    lanes: [Turn<Later<Option<Tracer>>>; LANES],
}

impl Labeller {
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self { stacks: Stacks::new(), lanes: [const { Turn::new(Later::new()) }; LANES] }
    }

    /// The stack above `frame`, which is one of the caller's.
    #[inline(always)]
    pub fn stack(&self, frame: Frame) -> StackId {
        let first = hash::mix(thread::id()) >> (usize::BITS - LANES.ilog2());
        let others = || Turn::take_any((1..=LANES).map(|step| &self.lanes[(first + step) % LANES]));
        let Some(mut lane) = (match self.lanes[first].try_take() {
            None => others(),
            lane => lane,
        }) else {
            return 0;
        };
        if lane.get().is_none() {
            start(&mut lane);
        }
        lane.get().and_then(Option::as_mut).map_or(0, |tracer| tracer.trace(frame, &self.stacks))
    }
}

#[cold]
fn start(lane: &mut Later<Option<Tracer>>) {
    lane.set(Tracer::new());
}
