//! Opening a slot's pages for a block, and closing them when it is freed.

use super::pool::{Guarded, Guards, Notes, SLOT_BYTES, SLOTS, State, reserved_bytes, stride};
use crate::arena::Block;
use crate::checks::poison;
use crate::checks::stack::Stack;
use crate::checks::turn::Later;
use crate::fault::{Call, Fault};
use crate::heap::Request;
use crate::host::unwind::{Frame, Unwinder};
use crate::os::mapped::MappedVec;
use crate::os::{hash, memory};
use std::sync::atomic::Ordering::{Relaxed, Release};

/// This many of a stack's innermost calls tell one place from another.
const SITE_DEPTH: usize = 6;

impl Guards {
    /// Returns a guarded block, if there is room for one from this place.
    pub fn allocate(&self, request: Request, frame: Frame, random: u32) -> Option<usize> {
        let mut notes = self.notes.try_take()?;
        if self.base.load(Relaxed) == 0 {
            let (uses, stacks) = (MappedVec::zeroed(SLOTS).ok()?, MappedVec::zeroed(SLOTS).ok()?);
            let base = memory::reserve(reserved_bytes())?;
            notes.set(Notes { unwinder: Unwinder::new().ok(), uses, stacks, frees: 0 });
            self.base.store(base, Release);
        }
        let notes = notes.get()?;
        let stack = Stack::above(frame, notes.unwinder.as_mut());
        let site = stack.calls[..SITE_DEPTH]
            .iter()
            .fold(0, |site: usize, call| hash::mix(site.rotate_left(32) ^ call));
        let slot = self.vacant_slot(notes, site, request.size, random as usize / 4)?;

        // Far more faults lie past the end than before the start.
        let start = self.base.load(Relaxed) + memory::page_size() + slot * stride();
        let last = (start + SLOT_BYTES - request.size.max(1)) & !(request.align - 1);
        let pointer = if random.is_multiple_of(4) { start } else { last };
        let block = Guarded { slot, pointer, size: request.size, state: State::Live };
        // SAFETY: the pages are this slot's. They are new, unless the kernel once refused to close them.
        unsafe {
            memory::open(block.pages()).then_some(())?;
            block.sides().into_iter().for_each(|side| poison::fill(side));
            if request.zeroed {
                Block::at(pointer).as_ptr().write_bytes(0, request.size);
            }
        }
        (notes.uses[slot].site, notes.stacks[slot]) = (site, [stack, Stack::default()]);
        self.blocks[slot].store(self.pack(block), Release);
        Some(pointer)
    }

    /// The size of the live block at `pointer`, which this pool [holds](Self::holds).
    pub fn size_of(&self, pointer: usize, call: Call, frame: Frame) -> usize {
        self.live(pointer, call, frame).size
    }

    /// # Safety
    /// The pool [holds](Self::holds) `pointer`, and nobody uses its block again.
    pub unsafe fn free(&self, pointer: usize, call: Call, frame: Frame) {
        let block = self.live(pointer, call, frame);
        let [closing, freed] =
            [State::Closing, State::Freed].map(|state| self.pack(Guarded { state, ..block }));
        if self.blocks[block.slot].compare_exchange(self.pack(block), closing, Relaxed, Relaxed).is_err() {
            self.diagnosis(Some(block), None, frame).stop(Fault::Freed, call, pointer);
        }
        if let Some(notes) = self.notes.take().as_deref_mut().and_then(Later::get) {
            notes.frees += 1;
            notes.uses[block.slot].freed_at = notes.frees;
            notes.stacks[block.slot][1] = Stack::above(frame, notes.unwinder.as_mut());
        }
        // SAFETY: the caller gives the block up.
        unsafe { memory::close(block.pages()) };
        self.blocks[block.slot].store(freed, Release);
    }
}
