//! All that a report says about one moment.

use super::census::{Census, Finding, lent_bytes};
use super::runs::{Content, Map, Run};
use super::sizes::{self, Sizes};
use super::statistics::{Kind, Statistics};
use crate::heap::{Extent, ExtentKind, Heap};
use crate::host::residency::{Residency, ResidentSet};
use crate::os::process;
use crate::os::syscall::Errno;

#[derive(Default)]
pub struct Snapshot {
    pub taken_ms: u64,
    pub totals: Statistics,
    pub process: Option<ResidentSet>,
    pub sizes: Sizes,
    pub arena: Map,
    pub mappings: Map,
}

impl Snapshot {
    pub fn take(heap: &Heap) -> Result<Self, Errno> {
        let mut snapshot = Self { taken_ms: process::now_ms(), ..Self::default() };
        let mut residency = Residency::new();
        let mut outcome = Ok(());
        let census = Census::take_with(heap, &mut |finding| {
            if let Finding::Extent(extent) = finding {
                let resident = residency.of(extent.address..extent.address + extent.len);
                outcome = outcome.and_then(|()| snapshot.map(extent, resident));
            }
            outcome = outcome.and_then(|()| sizes::count(&mut snapshot.sizes, finding));
        });
        snapshot.arena.runs.iter_mut().for_each(|run| run.offset -= census.arena_start);
        snapshot.totals = Statistics { resident: snapshot.totals.resident, ..census.totals };
        snapshot.process = ResidentSet::read();
        outcome.map(|()| snapshot)
    }

    fn map(&mut self, extent: Extent, resident: usize) -> Result<(), Errno> {
        self.totals.resident += resident;
        let content = match extent.kind {
            ExtentKind::Span { block_size, .. } => Content::Blocks(Kind::Span, block_size),
            ExtentKind::Large => Content::Blocks(Kind::Large, extent.len),
            ExtentKind::Mapping => Content::Blocks(Kind::Mapping, extent.len),
            ExtentKind::Free { resident: true } => Content::Free,
            ExtentKind::Free { resident: false } => Content::Released,
        };
        let (offset, map) = match extent.kind {
            ExtentKind::Mapping => (self.mappings.end(), &mut self.mappings),
            _ => (extent.address, &mut self.arena),
        };
        map.push(Run::new(offset, extent.len, content, lent_bytes(extent), resident))
    }

    /// Whether this shows the heap's peak better than `other`: it is larger, or nearly as large and more
    /// of it has been written. A block is not yet resident at the moment when it makes a new peak.
    pub fn outdoes(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.totals.occupied(), other.totals.occupied());
        let nearly_as_large = self.totals.in_use >= other.totals.in_use - other.totals.in_use / 16;
        ours > theirs || nearly_as_large && self.totals.resident > other.totals.resident + theirs / 16
    }
}
