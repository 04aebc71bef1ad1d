//! Adds up a survey of the heap. This needs no memory, so it cannot fail.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::statistics::Statistics;
use crate::heap::{Extent, ExtentKind, Heap, Totals};
use crate::strategy::BINS;

/// The largest footprint that a census has found. The heap's own peak leaves out free pages and metadata.
static LARGEST_SEEN: AtomicUsize = AtomicUsize::new(0);

/// The statistics but for `resident`, and the counts that glibc's functions add to them.
#[derive(Default)]
pub struct Census {
    pub totals: Statistics,
    pub mappings: usize,
    /// The bytes of those mappings.
    pub mapped: usize,
    pub cached_blocks: usize,
    /// Free blocks in spans, and stretches of free pages.
    pub free_pieces: usize,
    pub arena_length: usize,
}

/// What a census tells a caller who wants more than sums.
pub enum Finding {
    Extent(Extent),
    /// Passed after the spans that lent these blocks.
    Cached {
        block_size: usize,
        blocks: usize,
    },
}

/// Visits a heap's extents, in this process or another. `None` if it cannot be read.
pub trait Survey: FnOnce(&mut dyn FnMut(Extent)) -> Option<Totals> {}
impl<F: FnOnce(&mut dyn FnMut(Extent)) -> Option<Totals>> Survey for F {}

impl Census {
    pub fn take(heap: &Heap) -> Self {
        Self::take_with(heap, &mut |_| {})
    }

    /// `found` must not allocate.
    pub fn take_with(heap: &Heap, found: &mut dyn FnMut(Finding)) -> Self {
        let census =
            Self::of(|visit: &mut dyn FnMut(Extent)| Some(heap.survey(visit)), found).unwrap_or_default();
        Self { totals: with_largest_seen(census.totals), ..census }
    }

    /// The same for any heap that can be surveyed.
    pub fn of(survey: impl Survey, found: &mut dyn FnMut(Finding)) -> Option<Self> {
        let mut census = Self::default();
        let mut lent_by_bin = [(0, 0); BINS];
        let survey = survey(&mut |extent| {
            if let ExtentKind::Span { bin, block_size, lent, .. } = extent.kind {
                let (size, blocks) = &mut lent_by_bin[usize::from(bin)];
                (*size, *blocks) = (block_size, *blocks + lent);
            }
            census.count(extent);
            found(Finding::Extent(extent));
        })?;

        let totals = &mut census.totals;
        for (&(block_size, lent), &cached) in lent_by_bin.iter().zip(&survey.cached) {
            // Fast paths run on during a survey, so a block can be seen in one cache and then in another.
            let blocks = cached.min(lent);
            if blocks > 0 {
                census.cached_blocks += blocks;
                totals.cached += blocks * block_size;
                found(Finding::Cached { block_size, blocks });
            }
        }
        totals.in_use = totals.in_use.saturating_sub(totals.cached);
        (totals.metadata, totals.given_back) = (survey.metadata, survey.given_back);
        totals.footprint = totals.occupied() + totals.free_pages + totals.metadata;
        totals.peak = totals.footprint.max(survey.peak);
        Some(Self { arena_length: survey.len, ..census })
    }

    fn count(&mut self, extent: Extent) {
        self.totals.in_use += lent_bytes(extent);
        match extent.kind {
            ExtentKind::Span { capacity, lent, .. } => {
                self.totals.free_blocks += free_bytes(extent);
                self.free_pieces += capacity - lent;
            }
            ExtentKind::Mapping => {
                self.mappings += 1;
                self.mapped += extent.len;
            }
            ExtentKind::Free { resident: true } => {
                self.totals.free_pages += extent.len;
                self.free_pieces += 1;
            }
            ExtentKind::Large | ExtentKind::Free { resident: false } => {}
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

/// How much of an extent is in use or in a thread's cache.
pub fn lent_bytes(extent: Extent) -> usize {
    match extent.kind {
        ExtentKind::Span { block_size, lent, .. } => lent * block_size,
        ExtentKind::Large | ExtentKind::Mapping => extent.len,
        ExtentKind::Free { .. } => 0,
    }
}

/// The room in a span that is not lent, and has not gone back to the kernel.
pub fn free_bytes(extent: Extent) -> usize {
    match extent.kind {
        ExtentKind::Span { holes, .. } => extent.len - lent_bytes(extent) - holes,
        _ => 0,
    }
}
