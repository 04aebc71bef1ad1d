//! The check of every block, at exit.

use super::fence::{Fenced, LEAST_OFFSET};
use super::session::{Caller, LANES, Session};
use crate::fault;
use crate::heap::ExtentKind;
use crate::os::thread;
use std::sync::atomic::Ordering::SeqCst;

impl Session<'_> {
    /// Empties the quarantine, and checks the fences of every live block.
    ///
    /// It holds every lane meanwhile. Whoever might give memory back takes a lane too: a free block that lost its
    /// page would look like a live one that has lost its fences.
    #[cold]
    pub fn inspect(&mut self, has_unfenced_mappings: bool) {
        let (Caller { heap, local, .. }, full) = (self.caller, self.full);
        // A signal handler may be exiting from inside the heap.
        if local.checks.get() > 1 || local.is_inside() || fault::is_stopping() {
            return;
        }
        self.drain();
        self.lane = None;
        full.inspector.store(thread::id(), SeqCst);
        let mut lanes = [const { None }; LANES];
        if lanes
            .iter_mut()
            .zip(&full.lanes)
            .all(|(held, lane)| lane.take().map(|it| *held = Some(it)).is_some())
        {
            heap.survey(&mut |extent| {
                let (first, count, step) = match extent.kind {
                    ExtentKind::Span { lead, stride, capacity, .. } => (lead, capacity, stride),
                    ExtentKind::Large { lead, .. } => (lead, 1, 0),
                    ExtentKind::Mapping => (0, 1, 0),
                    ExtentKind::Free { .. } => (0, 0, 0),
                };
                let blocks =
                    (0..count).filter_map(|index| heap.starting_at(extent.address + first + index * step));
                for found in blocks.filter(|found| !found.seems_free() && !full.is_torn.load(SeqCst)) {
                    match Fenced::read(heap, found) {
                        Some(block) => self.expect_whole(&block),
                        None if has_unfenced_mappings && extent.kind == ExtentKind::Mapping => {}
                        None => self.lost_header(found.start(), found.start() + LEAST_OFFSET),
                    }
                }
            });
        }
        drop(lanes);
        full.inspector.store(0, SeqCst);
    }
}
