//! A thread's place in the current span of one size: one word of its bitmap.
//!
//! The word stays in the span. So a block that is freed into it is the next to be used, while it is still in the
//! CPU's cache.

use super::bitmap::{free_count, worth_using};
use super::span::Span;
use crate::arena::Block;
use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};

/// All zero is a cursor that has no span, and finds no block.
#[repr(C, align(32))]
pub struct Cursor {
    /// From here to the word. Zero leads to this field itself, which then reads as a word with no free block.
    distance: AtomicU64,
    /// The address of the word's first block.
    start: Cell<usize>,
    size: Cell<usize>,
    span: Cell<Option<Span>>,
}

impl Cursor {
    #[inline(always)]
    fn word_address(&self) -> usize {
        std::ptr::from_ref(self).addr().wrapping_add(self.distance.load(Relaxed) as usize)
    }

    /// Takes the lowest free block of the word.
    #[inline(always)]
    pub fn take(&self) -> Option<Block> {
        // SAFETY: the distance leads to our own field, or into a record.
        let word: &AtomicU64 = unsafe { &*std::ptr::with_exposed_provenance(self.word_address()) };
        let bits = Some(word.load(Relaxed)).filter(|&bits| bits != 0)?;
        word.store(bits & (bits - 1), Relaxed);
        // SAFETY: the bit stands for a block of the span.
        Some(unsafe { Block::at(self.start.get() + bits.trailing_zeros() as usize * self.size.get()) })
    }

    #[inline(always)]
    pub fn span(&self) -> Option<Span> {
        self.span.get()
    }

    /// Takes a block from a later word, or from an earlier one if enough has been freed there.
    #[inline(always)]
    pub fn advance(&self) -> Option<Block> {
        let span = self.span.get()?;
        let later = span
            .bitmaps()
            .own
            .iter()
            .enumerate()
            .skip(self.word_address().wrapping_sub(span.own_bitmap()) / 8 + 1);
        for (word, bits) in later {
            if bits.load(Relaxed) != 0 {
                self.point_at(span, word);
                return self.take();
            }
        }
        self.wrap_around(span)
    }

    #[inline(never)]
    fn wrap_around(&self, span: Span) -> Option<Block> {
        let mut missing = worth_using(span.capacity());
        let has_enough = span.bitmaps().own.iter().any(|bits| {
            missing = missing.saturating_sub(free_count(bits.load(Relaxed)));
            missing == 0
        });
        has_enough.then(|| self.enter(span))?
    }

    #[inline(always)]
    fn point_at(&self, span: Span, word: usize) {
        let distance = (span.own_bitmap() + 8 * word).wrapping_sub(std::ptr::from_ref(self).addr());
        // In this order, so that a child of `fork` never finds one word with the start of another.
        self.distance.store(0, Relaxed);
        compiler_fence(SeqCst);
        self.start.set(span.first() + 64 * word * self.size.get());
        compiler_fence(SeqCst);
        self.distance.store(distance as u64, Relaxed);
    }

    /// Moves to the lowest free block of a span, and takes it.
    #[inline]
    pub fn enter(&self, span: Span) -> Option<Block> {
        self.span.set(Some(span));
        self.size.set(span.block_size());
        self.point_at(span, span.bitmaps().own.iter().position(|bits| bits.load(Relaxed) != 0).unwrap_or(0));
        self.take()
    }

    /// Returns the span that it was in.
    #[inline]
    pub fn leave(&self) -> Option<Span> {
        self.span.get().inspect(|_| {
            self.distance.store(0, Relaxed);
            self.span.set(None);
        })
    }
}
