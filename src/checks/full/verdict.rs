//! Names the fault behind a damaged block or a bad pointer, and gathers the block's history.

use super::family::Mismatch;
use super::fence::{Fenced, State, Trace};
use super::session::{Caller, Lane, Session};
use crate::checks::diagnosis::{Diagnosis, History};
use crate::checks::stack::Stack;
use crate::checks::stderr;
use crate::fault::{self, Fault};
use crate::host::unwind::Unwinder;
use crate::os::{Line, process, thread};
use crate::strategy::MIN_ALIGN;
use std::sync::atomic::Ordering::Relaxed;

impl Session<'_> {
    #[inline(always)]
    pub(super) fn expect_whole(&self, block: &Fenced) {
        block.damage().inspect(|&byte| self.damaged(*block, byte, None));
    }

    #[cold]
    pub(super) fn damaged(&self, block: Fenced, byte: usize, freed: Option<Trace>) -> ! {
        let (fault, address) = match block.state {
            State::Live if byte < block.pointer => (Fault::Underflow, block.pointer),
            State::Live => (Fault::Overflow, block.pointer),
            // A neighbour's overflow comes through the header, so this is the block's own user.
            _ => (Fault::WriteAfterFree, byte),
        };
        self.diagnosis(Some(self.history(&block, freed)), Some(byte)).stop(fault, self.caller.call, address)
    }

    /// The likeliest cause is a long write past the end of an earlier block.
    #[cold]
    pub(super) fn lost_header(&self, start: usize, pointer: usize) -> ! {
        let Caller { heap, call, .. } = self.caller;
        let earlier = |start: usize| heap.around(start - 1).map(|found| found.start());
        let neighbours = std::iter::successors(earlier(start), |&start| earlier(start)).take(1000);
        neighbours
            .filter_map(|start| heap.starting_at(start))
            .find_map(|found| Fenced::read(heap, found))
            .inspect(|neighbour| self.expect_whole(neighbour));
        self.diagnosis(None, None).stop(Fault::Underflow, call, pointer)
    }

    #[cold]
    pub(super) fn bad_pointer(&self, pointer: usize) -> ! {
        let Caller { heap, local, call, .. } = self.caller;
        let found = heap.around(pointer);
        let Some(block) = found.and_then(|found| Fenced::read(heap, found)) else {
            match (found, heap.fault_of(local, pointer)) {
                (Some(found), (Fault::Interior, _)) => self.lost_header(found.start(), pointer),
                (_, (fault, size)) => {
                    stderr::claim();
                    fault.announce(call, pointer, size);
                    self.diagnosis(None, None).print();
                    fault::abort()
                }
            }
        };
        let fault = match block.state {
            _ if !pointer.is_multiple_of(MIN_ALIGN) => Fault::Misaligned,
            State::Live => Fault::Interior,
            _ => Fault::Freed,
        };
        let byte = Some(pointer).filter(|&byte| byte != block.pointer);
        self.diagnosis(Some(self.history(&block, None)), byte).stop(fault, call, pointer)
    }

    #[cold]
    pub(super) fn warn(&self, block: Fenced, mismatch: Mismatch) {
        let (bit, Fenced { pointer, size, .. }) = (1 << mismatch.kind(), block);
        if self.full.warned.load(Relaxed) & bit == 0 && self.full.warned.fetch_or(bit, Relaxed) & bit == 0 {
            let call = self.caller.call.name();
            Line::print(format_args!("warning: {call}({pointer:#x}): {mismatch} (block of {size} bytes)"));
            process::keeping_errno(|| self.diagnosis(Some(self.history(&block, None)), None).print());
        }
    }

    pub(super) fn diagnosis(&self, block: Option<History>, byte: Option<usize>) -> Diagnosis {
        Diagnosis { block, byte, found: Stack::above(self.caller.frame, Unwinder::new().ok().as_mut()) }
    }

    fn history(&self, block: &Fenced, freed: Option<Trace>) -> History {
        let stack =
            |trace: Trace| Stack { thread: trace.thread(), calls: self.full.depot.calls(trace.stack()) };
        let freed =
            freed.or_else(|| (block.state != State::Live).then(|| self.freeing_of(block.found.start()))?);
        History {
            pointer: block.pointer,
            size: block.size,
            allocated: stack(block.allocated),
            freed: freed.map(stack),
        }
    }

    /// The block may move from a lane to the quarantine meanwhile.
    fn freeing_of(&self, start: usize) -> Option<Trace> {
        let in_lane = |lane: &Lane| lane.entering.iter().find(|block| block.start == start).copied();
        let others = || self.full.lanes.iter().find_map(|lane| in_lane(&*lane.take()?));
        let in_quarantine = || self.full.quarantine.take()?.iter().find(|block| block.start == start);
        let own = self.lane.as_deref().and_then(in_lane);
        let is_inspecting = self.full.inspector.load(Relaxed) == thread::id();
        own.or_else(in_quarantine)
            .or_else(|| (!is_inspecting).then(others)?)
            .or_else(in_quarantine)
            .map(|block| block.freed)
    }
}
