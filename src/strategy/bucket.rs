//! The bucket strategy: every span of pages holds blocks of one size class.
//!
//! 1. Round the request up to its class: a multiple of 16, and past 128 bytes at most an eighth more.
//! 2. Take the lowest free block of a span of that class. Blocks have no header, since the page map leads
//!    from an address to its span.
//! 3. If no span has room, cut one from the first run of free pages that fits. Large blocks are such runs too.
//!
//! A span that empties becomes free pages again, and can then serve any other size.

use super::classes::{Scale, span_of_pages};
use super::placement::Placement;
use super::rules::Strategy;
use crate::arena::{Bin, Class, PAGE};
use crate::tuning::LEAST_STACKED;

/// Eight classes for each doubling: 128, 144, 160 … 256, 288 …
const CLASSES: Scale = Scale { steps_log: 3 };

pub struct Bucket;

impl Strategy for Bucket {
    /// The class of a multiple of a power of two is itself such a multiple, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        Some(CLASSES.step_for(size) as Bin)
    }

    fn class(&self, bin: Bin) -> Class {
        span_of_pages(bin, CLASSES.size_of(bin.into()))
    }

    /// Four pages in place of one.
    fn when_hot(&self, class: Class) -> Class {
        let (size, len) = (class.size(), 4 * PAGE);
        if size < LEAST_STACKED { Class::new(class.bin, size, len / size, len) } else { class }
    }

    fn placement(&self) -> Placement {
        Placement::FirstFit
    }
}
