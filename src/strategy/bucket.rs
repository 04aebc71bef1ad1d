//! The bucket strategy: every span of pages holds blocks of one size class.
//!
//! A request is rounded up to its class, by an eighth at most once it is past 128 bytes. Blocks have no
//! header, since the page map leads from an address to its span. An empty span goes back to the pool of
//! pages, where it can serve any other size. Large blocks are runs of pages from that same pool.

use super::classes::{Scale, span_of_pages};
use super::notes::Note;
use super::shelf::{Shelf, serve_from_shelves};
use super::tracker::Bitmap;
use super::{BINS, Homes, MAX_SMALL, Strategy};
use crate::arena::{Arena, Bin, Class, Geometry, PAGE, RunPool};

const CLASSES: Scale = Scale { steps_log: 3 };
const COUNT: usize = CLASSES.step_for(MAX_SMALL) + 1;

/// From 512 bytes up, every block is whole cache lines.
const TWINS: Homes = Homes { last: COUNT - 1, twinned: CLASSES.step_for(512) - 1 };
const _: () = assert!(TWINS.bins() <= BINS);

/// A bit for each of the most blocks that a span holds: one page of 16-byte blocks.
type FreeBlocks = Bitmap<{ PAGE / 16 / 64 }>;

pub struct Bucket {
    source: RunPool,
    shelves: [Shelf<FreeBlocks>; COUNT],
}

impl Bucket {
    #[expect(clippy::new_without_default, reason = "a strategy is made in a static")]
    pub const fn new() -> Self {
        Self { source: RunPool::new(), shelves: [const { Shelf::new() }; COUNT] }
    }

    pub(super) fn class(&self, bin: Bin) -> Class {
        span_of_pages(bin, self.block_size(bin))
    }
}

impl Strategy for Bucket {
    fn geometry(&self) -> Geometry {
        Geometry {
            granule_shift: PAGE.ilog2(),
            note_bytes: size_of::<Note<FreeBlocks>>(),
            huge_after: 4 << 20,
        }
    }

    fn homes(&self) -> Homes {
        TWINS
    }

    /// The class of a multiple of a power of two is itself such a multiple, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        Some(CLASSES.step_for(size) as Bin)
    }

    fn block_size(&self, bin: Bin) -> usize {
        CLASSES.size_of(TWINS.place(bin).0)
    }

    serve_from_shelves!();
}
