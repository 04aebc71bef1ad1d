//! The spans of one bin: what the bucket, slab and pool strategies have in common.
//!
//! A shelf lists the spans that have a free block. It cuts a new span when the list is empty, and
//! returns a span the moment its last block comes back. A span's record lies in the arena's notes, at
//! its first granule, so blocks have no header and an overflow cannot reach the record.

use super::Occupancy;
use crate::arena::mark::Marker;
use crate::arena::{Arena, Class, Source};
use crate::fault::{Call, Fault};
use crate::os::Lock;
use crate::structures::slab::Slab;

/// The new blocks that any refill may take.
const FEW_NEW_BYTES: usize = 1024;

/// Where a span's blocks lie.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub start: usize,
    pub class: &'a Class,
}

impl Blocks<'_> {
    #[inline]
    pub fn address(self, index: usize) -> usize {
        self.start + index * self.class.size()
    }
}

/// Keeps track of which blocks of one span are free. Those never used are always the highest.
pub trait Tracker: Copy {
    /// Whether a span moves to the front of the list whenever a block comes back to it.
    const LAST_FREED_FIRST: bool;

    fn new(capacity: usize) -> Self;
    /// Takes `out.len()` blocks that were lent before, which it has, and fills `out` from its end.
    fn take_used(&mut self, blocks: Blocks, out: &mut [usize]);
    /// Takes the next `count` blocks that were never lent, when it has no others.
    fn take_new(&mut self, count: usize);
    /// Takes back the first of `freed`, and any that follow it for as long as it sees fit and they are
    /// its own. Returns how many, or zero if it can tell that one was free already.
    fn put(&mut self, blocks: Blocks, freed: &[usize]) -> usize;
    fn is_free(&self, blocks: Blocks, index: usize) -> bool;
    fn lent(&self) -> usize;
    /// How many blocks have ever been lent.
    fn touched(&self) -> usize;
}

/// A [`Slab`] as a tracker: the lowest free block goes first, and no free block is read or written.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Bitmap<const WORDS: usize> {
    lent: u32,
    touched: u32,
    slab: Slab<WORDS>,
}

impl<const WORDS: usize> Tracker for Bitmap<WORDS> {
    const LAST_FREED_FIRST: bool = false;

    #[inline]
    fn new(capacity: usize) -> Self {
        Self { lent: 0, touched: 0, slab: Slab::new(capacity) }
    }

    #[inline]
    fn take_used(&mut self, blocks: Blocks, out: &mut [usize]) {
        self.lent += out.len() as u32;
        self.slab.take_into(out.iter_mut().rev(), |index| blocks.address(index));
    }

    #[inline]
    fn take_new(&mut self, count: usize) {
        self.slab.take_range(self.touched()..self.touched() + count);
        self.touched += count as u32;
        self.lent = self.touched;
    }

    /// Neighbours often come back together, so this gathers the bits of one word in a register.
    #[inline]
    fn put(&mut self, blocks: Blocks, freed: &[usize]) -> usize {
        let word = if WORDS == 1 { 0 } else { blocks.class.index(freed[0] - blocks.start) / 64 };
        let start = blocks.address(word * 64);
        let len = (blocks.class.capacity() - word * 64).min(64) * blocks.class.size();
        let mut bits = 0u64;
        let is_elsewhere = |block: &usize| {
            let offset = block.wrapping_sub(start);
            if offset < len {
                bits |= 1 << (blocks.class.index(offset) % 64);
            }
            offset >= len
        };
        let count = freed.iter().position(is_elsewhere).unwrap_or(freed.len());
        let distinct = count == 1 || bits.count_ones() as usize == count;
        if !(distinct && self.slab.put_word(word, bits)) {
            return 0;
        }
        self.lent -= count as u32;
        count
    }

    fn is_free(&self, _: Blocks, index: usize) -> bool {
        self.slab.is_free(index)
    }

    #[inline]
    fn lent(&self) -> usize {
        self.lent as usize
    }

    #[inline]
    fn touched(&self) -> usize {
        self.touched as usize
    }
}

/// Marks blocks of `size` that lie side by side from `first`, and fills `out` with them from its end.
///
/// # Safety
/// The blocks are nobody's.
#[inline]
pub unsafe fn mark_new(first: usize, size: usize, out: &mut [usize]) {
    let (marker, mut block) = (Marker::get(), first);
    for slot in out.iter_mut().rev() {
        // SAFETY: the caller says so.
        unsafe { marker.put_on(block) };
        *slot = block;
        block += size;
    }
}

/// A span, named by one more than the number of its first granule. Zero is no span.
type SpanId = u32;

/// The record of a span. It is on its shelf's list exactly while it has a free block.
#[repr(C)]
pub struct Note<T> {
    previous: SpanId,
    next: SpanId,
    tracker: T,
}

/// What a shelf owns and has lent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub blocks: usize,
    pub lent: usize,
}

#[repr(align(64))]
pub struct Shelf<T> {
    state: Lock<State>,
    tracker: std::marker::PhantomData<T>,
}

struct State {
    class: Class,
    first: SpanId,
    span_len: usize,
    account: Account,
}

/// The notes of an arena, as seen by the holder of a shelf's lock.
struct Notes<T> {
    table: *mut Note<T>,
    base: usize,
    shift: u32,
}

impl<T> Notes<T> {
    #[inline]
    fn of(arena: &Arena) -> Self {
        Self { table: arena.notes(), base: arena.map().base(), shift: arena.map().granule_shift() }
    }

    #[inline]
    fn id(&self, start: usize) -> SpanId {
        ((start - self.base) >> self.shift) as SpanId + 1
    }

    #[inline]
    fn start(&self, span: SpanId) -> usize {
        self.base + ((span as usize - 1) << self.shift)
    }

    #[inline]
    fn get(&mut self, span: SpanId) -> &mut Note<T> {
        // SAFETY: ids come only from spans of the shelf whose lock is held, and their notes are mapped.
        unsafe { &mut *self.table.add(span as usize - 1) }
    }

    #[inline]
    fn link(&mut self, first: &mut SpanId, span: SpanId) {
        let next = std::mem::replace(first, span);
        (self.get(span).previous, self.get(span).next) = (0, next);
        if next != 0 {
            self.get(next).previous = span;
        }
    }

    /// The first span's `previous` is left stale, to spare a cache miss each time a span fills.
    #[inline]
    fn unlink(&mut self, first: &mut SpanId, span: SpanId) {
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

impl<T: Tracker> Shelf<T> {
    pub const fn new() -> Self {
        let account = Account { blocks: 0, lent: 0 };
        let state = State { class: Class::NONE, first: 0, span_len: 0, account };
        Self { state: Lock::new(state), tracker: std::marker::PhantomData }
    }

    pub fn account(&self) -> Account {
        self.state.lock().account
    }

    /// See [`super::Strategy::refill`]. `class` is asked once, for the shelf's first span.
    #[inline]
    pub fn refill(
        &self,
        arena: &Arena,
        source: &impl Source,
        class: impl FnOnce() -> Class,
        out: &mut [usize],
    ) -> usize {
        let state = &mut *self.state.lock();
        if state.span_len == 0 {
            state.class = class();
            state.span_len = source.round(state.class.size() * state.class.capacity());
        }
        let (wanted, mut rest) = (out.len(), out);
        // New blocks make memory resident, so a shelf that has lent few is sparing with them.
        let mut new_left = (state.account.lent / 8).max(state.class.index(FEW_NEW_BYTES)).max(1);
        while !rest.is_empty()
            && new_left > 0
            && (state.first != 0 || Self::add_span(state, arena, source).is_some())
        {
            let (mut notes, span, class) = (Notes::<T>::of(arena), state.first, state.class);
            let blocks = Blocks { start: notes.start(span), class: &class };
            let tracker = &mut notes.get(span).tracker;
            let (used, new);
            let touched = tracker.touched();
            (rest, used) = rest.split_at_mut(rest.len().saturating_sub(touched - tracker.lent()));
            tracker.take_used(blocks, used);
            (rest, new) =
                rest.split_at_mut(rest.len().saturating_sub(new_left.min(class.capacity() - touched)));
            new_left -= new.len();
            if !new.is_empty() {
                tracker.take_new(new.len());
                // SAFETY: these blocks of our span have never been lent.
                unsafe { mark_new(blocks.address(touched), class.size(), new) };
                arena.map().publish_blocks(blocks.start, &class, touched..tracker.touched());
            }
            if tracker.lent() == class.capacity() {
                notes.unlink(&mut state.first, span);
            }
        }
        state.account.lent += wanted - rest.len();
        wanted - rest.len()
    }

    fn add_span(state: &mut State, arena: &Arena, source: &impl Source) -> Option<()> {
        let start = source.allocate(arena, state.span_len, 1)?.start;
        let mut notes = Notes::<T>::of(arena);
        let span = notes.id(start);
        notes.get(span).tracker = T::new(state.class.capacity());
        notes.link(&mut state.first, span);
        state.account.blocks += state.class.capacity();
        Some(())
    }

    /// See [`super::Strategy::flush`].
    ///
    /// # Safety
    /// This shelf lent each block, and nobody uses it again.
    #[inline]
    pub unsafe fn flush(&self, arena: &Arena, source: &impl Source, freed: &[usize]) -> usize {
        let state = &mut *self.state.lock();
        let (mut notes, class, span_len) = (Notes::<T>::of(arena), state.class, state.span_len);
        let twice = |block| Fault::Freed.stop(Call::Free, block, Some(class.size()));
        let (mut rest, mut emptied) = (freed, 0);
        while let [first, ..] = *rest {
            let entry = arena.map().entry(first).filter(|entry| entry.bin() == class.bin);
            let start = entry.unwrap_or_else(|| twice(first)).span_start(first);
            let span = notes.id(start);
            let tracker = &mut notes.get(span).tracker;
            let was_full = tracker.lent() == class.capacity();
            while let [block, ..] = *rest
                && block.wrapping_sub(start) < span_len
            {
                match tracker.put(Blocks { start, class: &class }, rest) {
                    0 => _ = twice(block),
                    count => rest = &rest[count..],
                }
            }
            let is_empty = tracker.lent() == 0;
            if !was_full && (is_empty || T::LAST_FREED_FIRST) {
                notes.unlink(&mut state.first, span);
            }
            if is_empty {
                arena.map().retire_span(start..start + span_len);
                // SAFETY: the span came from this source, and none of its blocks is lent.
                unsafe { source.free(arena, start..start + span_len) };
                state.account.blocks -= class.capacity();
                emptied += span_len;
            } else if was_full || T::LAST_FREED_FIRST {
                notes.link(&mut state.first, span);
            }
        }
        state.account.lent -= freed.len();
        emptied
    }

    /// # Safety
    /// A span of this shelf starts at `start`.
    pub unsafe fn occupancy(&self, arena: &Arena, start: usize) -> Occupancy {
        let (state, mut notes) = (self.state.lock(), Notes::<T>::of(arena));
        let lent = notes.get(notes.id(start)).tracker.lent();
        Occupancy { len: state.span_len, capacity: state.class.capacity(), lent }
    }

    /// # Safety
    /// `block` is a block in a span of this shelf.
    pub unsafe fn holds(&self, arena: &Arena, block: usize) -> bool {
        let (state, mut notes) = (self.state.lock(), Notes::<T>::of(arena));
        let Some(start) = arena.map().entry(block).map(|entry| entry.span_start(block)) else { return false };
        let blocks = Blocks { start, class: &state.class };
        notes.get(notes.id(start)).tracker.is_free(blocks, state.class.index(block - start))
    }
}

/// The methods of [`super::Strategy`] that only find the bin's shelf, for a type with the fields
/// `shelves` and `source` and the method `class(bin)`.
macro_rules! serve_from_shelves {
    () => {
        fn source(&self) -> &dyn crate::arena::Source {
            &self.source
        }

        fn refill(&self, arena: &Arena, bin: Bin, out: &mut [usize]) -> usize {
            self.shelves[usize::from(bin)].refill(arena, &self.source, || self.class(bin), out)
        }

        unsafe fn flush(&self, arena: &Arena, bin: Bin, blocks: &[usize]) -> usize {
            // SAFETY: this bin's blocks come from this shelf.
            unsafe { self.shelves[usize::from(bin)].flush(arena, &self.source, blocks) }
        }

        unsafe fn occupancy(&self, arena: &Arena, bin: Bin, start: usize) -> super::Occupancy {
            // SAFETY: this bin's spans belong to this shelf.
            unsafe { self.shelves[usize::from(bin)].occupancy(arena, start) }
        }

        unsafe fn holds(&self, arena: &Arena, bin: Bin, block: usize) -> bool {
            // SAFETY: this bin's spans belong to this shelf.
            unsafe { self.shelves[usize::from(bin)].holds(arena, block) }
        }
    };
}
pub(super) use serve_from_shelves;
