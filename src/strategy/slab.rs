//! The slab strategy: a cache for each exact size, made of slabs of 64 objects.
//!
//! One word says which objects of a slab are free. A slab is cut from the buddy tree: it takes the
//! power of two that holds `64 × size` bytes and gives the tail straight back, so that smaller slabs can
//! use it. An empty slab returns to the tree. Larger blocks are cut from the tree in the same way.

use super::forest::{Forest, GRANULE_ORDER};
use super::notes::Note;
use super::shelf::{Shelf, serve_from_shelves};
use super::tracker::Bitmap;
use super::{BINS, Strategy};
use crate::arena::{Arena, Bin, Class, Geometry};

const OBJECTS: usize = 64;
const STEP: usize = 16;
const LARGEST: usize = (BINS - 1) * STEP;

// Every slab is a whole number of the tree's smallest blocks.
const _: () = assert!(OBJECTS * STEP == 1 << GRANULE_ORDER);

pub struct Slabs {
    pub(super) source: Forest<GRANULE_ORDER>,
    shelves: [Shelf<Bitmap<1>>; BINS],
}

impl Slabs {
    #[expect(clippy::new_without_default, reason = "a strategy is made in a static")]
    pub const fn new() -> Self {
        Self { source: Forest::new(), shelves: [const { Shelf::new() }; BINS] }
    }

    pub(super) fn class(&self, bin: Bin) -> Class {
        Class::new(bin, self.block_size(bin), OBJECTS)
    }
}

impl Strategy for Slabs {
    fn geometry(&self) -> Geometry {
        // Many sizes have only one slab, most of which is never touched.
        Geometry {
            granule_shift: GRANULE_ORDER,
            note_bytes: size_of::<Note<Bitmap<1>>>(),
            huge_after: 16 << 20,
        }
    }

    /// A slab starts on a multiple of a power of two above its length, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        (size <= LARGEST).then_some((size / STEP) as Bin)
    }

    fn block_size(&self, bin: Bin) -> usize {
        usize::from(bin) * STEP
    }

    fn trim(&self) {
        self.source.trim();
    }

    serve_from_shelves!();
}
