//! A block with a header and two fences.
//!
//! ```text
//! | header | unused, if aligned | fence | the program's bytes | fence | unused |
//! start    +16                          pointer
//! ```
//!
//! The header is out of the program's reach, so it still says that a block is freed after all of the block has
//! been overwritten.

use super::family::{Family, Mismatch, Release};
use crate::checks::depot::{Depot, StackId};
use crate::checks::label::Label;
use crate::checks::poison::{self, POISON};
use crate::checks::stack::DEPTH;
use crate::heap::{Found, Heap, Request};
use crate::os::memory;
use std::ops::Range;

const HEADER: usize = 16;
/// From the start of a block to its pointer, unless that is aligned to more.
pub const LEAST_OFFSET: usize = 32;
const SHORTEST_FENCE: usize = 8;
const LONGEST_FENCE: usize = 128;

/// About 50 MiB of them.
pub type Stacks = Depot<DEPTH, 340_000>;

const SIZE_BITS: u32 = 47;
/// Linux numbers no thread higher.
const THREAD_BITS: u32 = 22;
const TRACE_BITS: u32 = Stacks::ID_BITS + THREAD_BITS;

/// A stack and a thread, in one word.
#[derive(Clone, Copy, Default)]
pub struct Trace(usize);

impl Trace {
    #[inline(always)]
    pub fn new(stack: StackId, thread: u32) -> Self {
        Self((stack as usize) << THREAD_BITS | (thread as usize % (1 << THREAD_BITS)))
    }

    pub fn stack(self) -> StackId {
        (self.0 >> THREAD_BITS) as StackId
    }

    pub fn thread(self) -> u32 {
        self.0 as u32 % (1 << THREAD_BITS)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Live,
    /// Freed, and full of poison.
    Poisoned,
    /// Freed, and too large for that. Its whole pages have gone back, and read as zero.
    Emptied,
}

#[derive(Clone, Copy)]
pub struct Fenced {
    pub found: Found,
    pub pointer: usize,
    pub size: usize,
    pub family: Family,
    pub state: State,
    pub allocated: Trace,
}

/// What a header says, if that fits a block of `len` bytes. The seal is not checked.
#[inline(always)]
pub fn label([facts, second]: [usize; 2], len: usize) -> Option<Label> {
    let (size, offset, stack) =
        (facts >> 10, 1 << (facts >> 4 & 63), Trace(second % (1 << TRACE_BITS)).stack());
    (offset >= LEAST_OFFSET && offset + size + SHORTEST_FENCE <= len).then_some(Label {
        offset,
        size,
        stack,
        is_freed: facts & 3 != State::Live as usize,
    })
}

impl Fenced {
    #[inline(always)]
    pub fn offset_for(align: usize) -> usize {
        align.max(LEAST_OFFSET)
    }

    /// What to ask of the heap, so that the program has `room` bytes.
    #[inline(always)]
    pub fn widen(request: Request, room: usize) -> Option<Request> {
        let size = room.checked_add(Self::offset_for(request.align))?.checked_add(SHORTEST_FENCE)?;
        (size >> SIZE_BITS == 0).then_some(Request { size, ..request })
    }

    /// The most that `size` could be.
    pub fn room(&self) -> usize {
        self.found.end() - self.pointer - SHORTEST_FENCE
    }

    /// The size, offset, family and state; then the trace, with a seal over it all in the bits that are left.
    #[inline(always)]
    fn header(&self, heap: &Heap) -> [usize; 2] {
        let shift = (self.pointer - self.found.start()).trailing_zeros() as usize;
        let facts = self.size << 10 | shift << 4 | (self.family as usize) << 2 | self.state as usize;
        [facts, Self::sealed(heap, self.found.start(), facts, self.allocated)]
    }

    #[inline(always)]
    fn sealed(heap: &Heap, start: usize, facts: usize, trace: Trace) -> usize {
        heap.secret().seal(start ^ trace.0 << 7, facts) >> TRACE_BITS << TRACE_BITS | trace.0
    }

    /// Reads a block's header. `None` if it is not whole.
    #[inline(always)]
    pub fn read(heap: &Heap, found: Found) -> Option<Self> {
        // SAFETY: every block has two words.
        let [facts, second] = unsafe { found.block.as_ptr().cast::<[usize; 2]>().read() };
        let Label { offset, size, .. } = label([facts, second], found.len)?;
        let (allocated, family) = (Trace(second % (1 << TRACE_BITS)), Family::ALL[facts >> 2 & 3]);
        let state = *[State::Live, State::Poisoned, State::Emptied].get(facts & 3)?;
        let pointer = found.start() + offset;
        (Self::sealed(heap, found.start(), facts, allocated) == second).then_some(Self {
            found,
            pointer,
            size,
            family,
            state,
            allocated,
        })
    }

    /// The program's bytes and both fences.
    #[inline(always)]
    fn watched(&self) -> Range<usize> {
        (self.found.start() + HEADER).max(self.pointer - LONGEST_FENCE)
            ..self.found.end().min(self.pointer + self.size + LONGEST_FENCE)
    }

    #[inline(always)]
    fn fences(&self) -> [Range<usize>; 2] {
        [self.watched().start..self.pointer, self.pointer + self.size..self.watched().end]
    }

    /// # Safety
    /// The block is the caller's.
    #[inline(always)]
    unsafe fn write_header(&self, heap: &Heap) {
        // SAFETY: the caller says so.
        unsafe { self.found.block.as_ptr().cast::<[usize; 2]>().write(self.header(heap)) };
    }

    /// Writes the header and the fences.
    ///
    /// # Safety
    /// The block is the caller's.
    #[inline(always)]
    pub unsafe fn write(&self, heap: &Heap) {
        // SAFETY: the header and the fences lie in the block.
        unsafe {
            self.write_header(heap);
            let [front, back] = self.fences();
            poison::fill(front);
            poison::fill(back);
        }
    }

    /// Marks the block as freed, and poisons it unless that is more than `most` bytes.
    ///
    /// # Safety
    /// Nobody wants the program's bytes.
    #[inline(always)]
    pub unsafe fn retire(&mut self, heap: &Heap, most: usize) {
        let (bytes, pages) = (self.pointer..self.pointer + self.size, self.pages());
        // SAFETY: the caller says so.
        unsafe {
            if self.size > most && !pages.is_empty() && memory::discard(pages.clone()) {
                self.state = State::Emptied;
                poison::fill(bytes.start..pages.start);
                poison::fill(pages.end..bytes.end);
            } else {
                self.state = State::Poisoned;
                poison::fill(bytes);
            }
            self.write_header(heap);
        }
    }

    #[inline(always)]
    fn pages(&self) -> Range<usize> {
        memory::whole_pages(self.pointer..self.pointer + self.size)
    }

    /// The first byte that the program should have left alone, and has not.
    #[inline(always)]
    pub fn damage(&self) -> Option<usize> {
        let [front, back] = self.fences();
        // SAFETY: each range lies in the block.
        unsafe {
            match self.state {
                State::Live => match poison::first_other(front, POISON) {
                    None => poison::first_other(back, POISON),
                    byte => byte,
                },
                State::Poisoned => poison::first_other(self.watched(), POISON),
                State::Emptied => damage_when_emptied(self.watched(), self.pages()),
            }
        }
    }

    #[inline(always)]
    pub fn mismatch(&self, release: Release) -> Option<Mismatch> {
        if self.family == Family::Unknown {
            None
        } else if self.family != release.family {
            Some(Mismatch::Family { allocated: self.family, released: release.family })
        } else if release
            .align
            .is_some_and(|align| self.pointer - self.found.start() != Self::offset_for(align))
        {
            Some(Mismatch::Alignment)
        } else {
            release.size.filter(|&size| size != self.size).map(Mismatch::Size)
        }
    }
}

/// # Safety
/// All the bytes are readable, and `pages` are among them.
#[cold]
unsafe fn damage_when_emptied(all: Range<usize>, pages: Range<usize>) -> Option<usize> {
    let parts = [(all.start..pages.start, POISON), (pages.clone(), 0), (pages.end..all.end, POISON)];
    // SAFETY: the caller says so.
    parts.into_iter().find_map(|(bytes, expected)| unsafe { poison::first_other(bytes, expected) })
}
