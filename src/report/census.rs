//! Adds up a survey of the heap. This needs no memory, so it cannot fail.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::statistics::Statistics;
use crate::heap::{Extent, ExtentKind, Gauges, Heap, Totals};

/// The largest footprint that a census has found. The heap's own peak leaves out free pages and metadata.
static LARGEST_SEEN: AtomicUsize = AtomicUsize::new(0);

/// The statistics but for `resident`, and the counts that glibc's functions add to them.
#[derive(Clone, Copy, Default)]
pub struct Census {
    pub totals: Statistics,
    pub mappings: usize,
    /// The bytes of those mappings.
    pub mapped: usize,
    /// Free blocks in spans, and stretches of free pages.
    pub free_pieces: usize,
    pub arena_length: usize,
    pub extents: usize,
}

/// Visits a heap's extents, in this process or another. `None` if it cannot be read.
pub trait Survey: FnOnce(&mut dyn FnMut(Extent)) -> Option<Totals> {}
impl<F: FnOnce(&mut dyn FnMut(Extent)) -> Option<Totals>> Survey for F {}

impl Census {
    pub fn take(heap: &Heap) -> Self {
        Self::take_with(heap, &mut |_| {})
    }

    /// `found` must not allocate.
    pub fn take_with(heap: &Heap, found: &mut dyn FnMut(Extent)) -> Self {
        let census =
            Self::of(|visit: &mut dyn FnMut(Extent)| Some(heap.survey(visit)), found).unwrap_or_default();
        Self { totals: with_largest_seen(census.totals), ..census }
    }

    /// The same for any heap that can be surveyed.
    pub fn of(survey: impl Survey, found: &mut dyn FnMut(Extent)) -> Option<Self> {
        let mut census = Self::default();
        let survey = survey(&mut |extent| {
            census.count(extent);
            found(extent);
        })?;
        let totals = &mut census.totals;
        (totals.metadata, totals.given_back) = (survey.metadata, survey.given_back);
        totals.footprint = totals.occupied() + totals.free_pages + totals.metadata;
        totals.peak = totals.footprint.max(survey.peak);
        Some(Self { arena_length: survey.len, ..census })
    }

    fn count(&mut self, extent: Extent) {
        self.extents += 1;
        self.totals.in_use += live_bytes(extent);
        match extent.kind {
            ExtentKind::Span { capacity, live, .. } => {
                self.totals.free_blocks += free_bytes(extent);
                self.free_pieces += capacity - live;
            }
            ExtentKind::Mapping => {
                self.mappings += 1;
                self.mapped += extent.len;
            }
            ExtentKind::Free { resident: true } => {
                self.totals.free_pages += extent.len;
                self.free_pieces += 1;
            }
            ExtentKind::Large { .. } => self.totals.free_blocks += free_bytes(extent),
            ExtentKind::Free { resident: false } => {}
        }
    }

    /// The census of a heap whose gauges have moved a little since it was taken. New spans count as full.
    pub fn moved(self, from: Gauges, to: Gauges) -> Self {
        let by = |value: usize, gauge: fn(Gauges) -> usize| (value + gauge(to)).saturating_sub(gauge(from));
        let (mapped, mut totals) = (by(self.mapped, |it| it.mapped), self.totals);
        totals.in_use = by(totals.in_use, |it| it.in_use + it.mapped).max(mapped);
        totals.free_pages = by(totals.free_pages, |it| it.idle);
        totals.given_back = by(totals.given_back, |it| it.given_back);
        totals.footprint = totals.occupied() + totals.free_pages + totals.metadata;
        totals.peak = totals.peak.max(totals.footprint);
        Self {
            totals: with_largest_seen(totals),
            mapped,
            mappings: by(self.mappings, |it| it.mappings),
            ..self
        }
    }

    /// The part of the footprint that is in the arena.
    pub fn arena_bytes(&self) -> usize {
        self.totals.footprint - self.totals.metadata - self.mapped
    }
}

/// For this process's heap.
pub fn with_largest_seen(totals: Statistics) -> Statistics {
    Statistics { peak: LARGEST_SEEN.fetch_max(totals.footprint, Relaxed).max(totals.peak), ..totals }
}

/// How much of an extent is in use.
pub fn live_bytes(extent: Extent) -> usize {
    match extent.kind {
        ExtentKind::Span { block_size, live, .. } => live * block_size,
        ExtentKind::Large { size, .. } => size,
        ExtentKind::Mapping => extent.len,
        ExtentKind::Free { .. } => 0,
    }
}

/// The room in a span, or beside a large block, that is not in use, and has not gone back to the kernel.
pub fn free_bytes(extent: Extent) -> usize {
    match extent.kind {
        ExtentKind::Span { purged, .. } => extent.len - live_bytes(extent) - purged,
        ExtentKind::Large { size, .. } => extent.len - size,
        _ => 0,
    }
}
