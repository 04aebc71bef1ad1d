//! The records of spans, and the lists that they make.
//!
//! A span's record lies in the arena's notes, at its first granule, so blocks have no header and an
//! overflow cannot reach the record.

use crate::arena::Arena;
use crate::os::loads;

/// A span, named by one more than the number of its first granule. Zero is no span.
pub type SpanId = u32;

/// The record of a span. It is on a list of its shelf exactly while it has a free block.
#[repr(C)]
pub struct Note<T> {
    previous: SpanId,
    next: SpanId,
    pub tracker: T,
}

/// The notes of an arena, as seen by the holder of a shelf's lock.
pub struct Notes<T> {
    end: *mut Note<T>,
    base: usize,
    shift: u32,
}

impl<T> Notes<T> {
    #[inline]
    pub fn of(arena: &Arena) -> Self {
        Self { end: arena.notes(), base: arena.map().base(), shift: arena.map().granule_shift() }
    }

    #[inline]
    pub fn id(&self, start: usize) -> SpanId {
        ((start - self.base) >> self.shift) as SpanId + 1
    }

    #[inline]
    pub fn start(&self, span: SpanId) -> usize {
        self.base + ((span as usize - 1) << self.shift)
    }

    #[inline]
    pub fn get(&mut self, span: SpanId) -> &mut Note<T> {
        // SAFETY: ids come only from spans of the shelf whose lock is held, and their notes are mapped.
        unsafe { &mut *self.end.sub(span as usize) }
    }

    /// Starts to fetch the record that a block needs, if its span starts in the same granule.
    #[inline]
    pub fn prefetch(&self, block: usize) {
        let note = self.end.wrapping_sub((block.wrapping_sub(self.base) >> self.shift) + 1) as usize;
        (0..size_of::<Note<T>>().min(128)).step_by(64).for_each(|offset| loads::prefetch(note + offset));
    }

    #[inline]
    pub fn next(&mut self, span: SpanId) -> SpanId {
        self.get(span).next
    }

    #[inline]
    pub fn link(&mut self, first: &mut SpanId, span: SpanId) {
        let next = std::mem::replace(first, span);
        (self.get(span).previous, self.get(span).next) = (0, next);
        if next != 0 {
            self.get(next).previous = span;
        }
    }

    /// The first span's `previous` is left stale, to spare a cache miss each time a span fills.
    #[inline]
    pub fn unlink(&mut self, first: &mut SpanId, span: SpanId) {
        let Note { previous, next, .. } = *self.get(span);
        if *first == span {
            *first = next;
            return;
        }
        self.get(previous).next = next;
        if next != 0 {
            self.get(next).previous = previous;
        }
    }
}
