//! The bucket strategy: every span of pages holds blocks of one size class.
//!
//! 1. Round the request up to its class: a multiple of 16, and past 128 bytes at most an eighth more.
//! 2. Take the lowest free block of a span of that class. Blocks have no header, since the page map leads
//!    from an address to its span.
//! 3. If no span has room, cut one from the first run of free pages that fits. Large blocks are such runs too.
//!
//! A span that empties becomes free pages again, and can then serve any other size.

use super::classes::{MAX_SMALL, MAX_SPAN, SHORT_SPAN, Scale, span_of_pages};
use super::placement::Placement;
use super::rules::Strategy;
use crate::arena::{Bin, CACHE_WAY, Class, LINE, PAGE};
use crate::tuning::MOST_BY_CURSOR;

/// Eight classes for each doubling: 128, 144, 160 … 256, 288 …
const CLASSES: Scale = Scale { steps_log: 3 };
const STEPS: usize = CLASSES.step_for(MAX_SMALL);

pub struct Bucket;

impl Strategy for Bucket {
    /// The class of a multiple of a power of two is itself such a multiple, so alignment comes free. Only a class that
    /// has a line added needs a twin without it.
    fn bin_for(&self, size: usize, align: usize) -> Option<Bin> {
        let step = CLASSES.step_for(size);
        let needs_twin = align > LINE && CLASSES.size_of(step).is_multiple_of(CACHE_WAY);
        Some(if needs_twin { STEPS + step } else { step } as Bin)
    }

    /// Blocks that are a multiple of 4 KiB apart would all start in one set of the CPU's cache, so those get a line more.
    fn class(&self, bin: Bin) -> Class {
        let size = CLASSES.size_of((usize::from(bin) - 1) % STEPS + 1);
        let is_padded = usize::from(bin) <= STEPS && size.is_multiple_of(CACHE_WAY);
        span_of_pages(bin, if is_padded { size + LINE } else { size }, SHORT_SPAN)
    }

    /// A cursor changes span less often in a long one. Other spans get longer only to waste less.
    fn when_hot(&self, class: Class) -> Class {
        let (size, len) = (class.size(), 4 * PAGE);
        match size {
            ..=MOST_BY_CURSOR => Class::new(class.bin, size, len / size, len),
            _ if Class::usable(size) < size => span_of_pages(class.bin, size, MAX_SPAN),
            _ => class,
        }
    }

    fn staggers(&self) -> bool {
        true
    }

    fn placement(&self) -> Placement {
        Placement::FirstFit
    }
}
