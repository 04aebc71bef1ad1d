//! The spans of one size: what the bucket, slab and pool strategies have in common.
//!
//! A shelf lists, for each home, the spans that have a free block. It cuts a new span when a list is
//! empty, unless other homes have much to spare, and returns a span the moment its last block comes back.

use super::notes::{Notes, SpanId};
use super::tracker::{Blocks, Tracker, mark_new};
use super::{FAR, HOMES, Homes, Occupancy};
use crate::arena::{Arena, Bin, Class, Source};
use crate::fault::{Call, Fault};
use crate::os::Lock;

/// The new blocks that any refill may take.
const FEW_NEW_BYTES: usize = 1024;

#[repr(align(64))]
pub struct Shelf<T> {
    state: Lock<State>,
    tracker: std::marker::PhantomData<T>,
}

/// With its lock, this fills one cache line. The counts only guide choices, so they may wrap.
struct State {
    class: Class,
    firsts: [SpanId; HOMES],
    span_len: u32,
    /// The blocks of all spans.
    owned: u32,
    lent: u32,
}

impl State {
    /// Whether more blocks are free than the homes need, to work in spans of their own.
    #[inline]
    fn has_much_to_spare(&self) -> bool {
        self.owned.wrapping_sub(self.lent) as usize > HOMES * self.class.capacity() + self.lent as usize / 32
    }
}

impl<T: Tracker> Shelf<T> {
    pub const fn new() -> Self {
        let state = State { class: Class::NONE, firsts: [0; HOMES], span_len: 0, owned: 0, lent: 0 };
        Self { state: Lock::new(state), tracker: std::marker::PhantomData }
    }

    /// See [`super::Strategy::refill`]. `class` is asked once, for the shelf's first span.
    #[inline]
    pub fn refill(
        &self,
        arena: &Arena,
        source: &impl Source,
        (bin, home): (Bin, usize),
        class: impl FnOnce() -> Class,
        out: &mut [usize],
    ) -> usize {
        let state = &mut *self.state.lock();
        if state.span_len == 0 {
            state.class = class();
            state.span_len = source.round(state.class.size() * state.class.capacity()) as u32;
        }
        state.class.bin = bin;
        let (wanted, mut rest, home) = (out.len(), out, home % HOMES);
        // New blocks make memory resident, so a shelf that has lent few is sparing with them.
        let mut new_left = (state.lent as usize / 8).max(state.class.index(FEW_NEW_BYTES)).max(1);
        while !rest.is_empty()
            && new_left > 0
            && (state.firsts[home] != 0 || Self::find_span(state, arena, source, home).is_some())
        {
            let (mut notes, span, class) = (Notes::<T>::of(arena), state.firsts[home], state.class);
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
            state.lent = state.lent.wrapping_add((used.len() + new.len()) as u32);
            if tracker.lent() == class.capacity() {
                notes.unlink(&mut state.firsts[home], span);
            }
        }
        wanted - rest.len()
    }

    /// Puts a span on a home's empty list: a new one, or another home's.
    fn find_span(state: &mut State, arena: &Arena, source: &impl Source, home: usize) -> Option<()> {
        let (mut notes, len) = (Notes::<T>::of(arena), state.span_len as usize);
        let span = if !state.has_much_to_spare()
            && let Some(run) = source.allocate(arena, len, 1)
        {
            // The arena may have only just been placed.
            notes = Notes::of(arena);
            let span = notes.id(run.start);
            notes.get(span).tracker = T::new(state.class.capacity());
            state.owned = state.owned.wrapping_add(state.class.capacity() as u32);
            span
        } else {
            // A list's first span is the one that its home is working in.
            let lists = state.firsts.iter_mut().filter(|first| **first != 0);
            let first = lists.max_by_key(|first| notes.next(**first) != 0)?;
            let span = Some(notes.next(*first)).filter(|&next| next != 0).unwrap_or(*first);
            notes.unlink(first, span);
            arena.map().rename_span(notes.start(span)..notes.start(span) + len, state.class.bin);
            span
        };
        notes.link(&mut state.firsts[home], span);
        Some(())
    }

    /// See [`super::Strategy::flush`].
    ///
    /// # Safety
    /// This shelf lent each block, and nobody uses it again.
    #[inline]
    pub unsafe fn flush(&self, arena: &Arena, source: &impl Source, homes: Homes, freed: &[usize]) -> usize {
        let mut notes = Notes::<T>::of(arena);
        // Scattered blocks would each wait in turn for a record that is not in the CPU's cache.
        if let [one, other, ..] = *freed
            && one.abs_diff(other) > FAR
        {
            freed.iter().for_each(|&block| notes.prefetch(block));
        }
        let state = &mut *self.state.lock();
        let (class, span_len) = (state.class, state.span_len as usize);
        let twice = |block| Fault::Freed.stop(Call::Free, block, Some(class.size()));
        let (mut rest, mut emptied) = (freed, 0);
        while let [first, ..] = *rest {
            let entry = arena.map().entry(first).filter(|entry| entry.block_size() == class.size());
            let entry = entry.unwrap_or_else(|| twice(first));
            let start = entry.span_start(first);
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
            let list = &mut state.firsts[homes.place(entry.bin()).1 % HOMES];
            if !was_full && (is_empty || T::LAST_FREED_FIRST) {
                notes.unlink(list, span);
            }
            if is_empty {
                arena.map().retire_span(start..start + span_len);
                // SAFETY: the span came from this source, and none of its blocks is lent.
                unsafe { source.free(arena, start..start + span_len) };
                state.owned = state.owned.wrapping_sub(class.capacity() as u32);
                emptied += span_len;
            } else if was_full || T::LAST_FREED_FIRST {
                notes.link(list, span);
            }
        }
        state.lent = state.lent.wrapping_sub(freed.len() as u32);
        emptied
    }

    /// # Safety
    /// A span of this shelf starts at `start`.
    pub unsafe fn occupancy(&self, arena: &Arena, start: usize) -> Occupancy {
        let (state, mut notes) = (self.state.lock(), Notes::<T>::of(arena));
        let lent = notes.get(notes.id(start)).tracker.lent();
        Occupancy { len: state.span_len as usize, capacity: state.class.capacity(), lent }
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
            let (shelf, home) = self.homes().place(bin);
            self.shelves[shelf].refill(arena, &self.source, (bin, home), || self.class(bin), out)
        }

        unsafe fn flush(&self, arena: &Arena, bin: Bin, blocks: &[usize]) -> usize {
            // SAFETY: this bin's blocks come from this shelf.
            unsafe {
                self.shelves[self.homes().place(bin).0].flush(arena, &self.source, self.homes(), blocks)
            }
        }

        unsafe fn occupancy(&self, arena: &Arena, bin: Bin, start: usize) -> super::Occupancy {
            // SAFETY: this bin's spans belong to this shelf.
            unsafe { self.shelves[self.homes().place(bin).0].occupancy(arena, start) }
        }

        unsafe fn holds(&self, arena: &Arena, bin: Bin, block: usize) -> bool {
            // SAFETY: this bin's spans belong to this shelf.
            unsafe { self.shelves[self.homes().place(bin).0].holds(arena, block) }
        }
    };
}
pub(super) use serve_from_shelves;
