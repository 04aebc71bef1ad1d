//! The slab strategy: a cache for each exact size, made of slabs that are cut from a buddy tree.
//!
//! 1. Round the request up to 16 bytes, or above 4 KiB by at most a 16th.
//! 2. Take the lowest free object of a slab of that size. A slab has up to 64, so one word says which are free.
//! 3. If no slab has room, take a node of the buddy tree, and give its unused tail straight back.
//!
//! An empty slab returns to the tree. Large blocks are cut from the tree in the same way.

use super::classes::{BINS, MAX_SMALL, MAX_SPAN, Scale};
use super::forest::LEAF;
use super::placement::Placement;
use super::rules::Strategy;
use crate::arena::{Bin, Class};

const OBJECTS: usize = 64;
const STEP: usize = 16;
const EXACT_UP_TO: usize = 4 << 10;
const ABOVE: Scale = Scale { steps_log: 4 };
/// What turns a step of [`ABOVE`] into a bin.
const SHIFT: usize = EXACT_UP_TO / STEP - ABOVE.step_for(EXACT_UP_TO);

const _: () = assert!(ABOVE.step_for(MAX_SMALL) + SHIFT < BINS);

pub struct Slabs;

impl Strategy for Slabs {
    /// A slab starts on a multiple of a power of two above its length, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        Some(if size <= EXACT_UP_TO { size / STEP } else { ABOVE.step_for(size) + SHIFT } as Bin)
    }

    /// Only smaller slabs can use a tail. So where 64 objects would leave over an eighth of their node, the
    /// slab takes the node below, with as many as fill it.
    fn class(&self, bin: Bin) -> Class {
        let size = Some(usize::from(bin) * STEP)
            .filter(|&size| size <= EXACT_UP_TO)
            .unwrap_or_else(|| ABOVE.size_of(usize::from(bin) - SHIFT));
        let node = (OBJECTS * size).next_power_of_two();
        let node = if 8 * OBJECTS * size >= 7 * node { node } else { node / 2 }.min(MAX_SPAN);
        let slab_of =
            |objects: usize| Class::new(bin, size, objects, (objects * size).next_multiple_of(LEAF));
        (2..=OBJECTS.min(node / size)).rev().map(slab_of).find(Class::is_exact).unwrap_or_else(|| slab_of(1))
    }

    fn placement(&self) -> Placement {
        Placement::TrimmedBuddy
    }
}
