//! `POLYMALLOC_CHECK=sampled`: a few blocks lie against a page that cannot be touched, and cannot be touched
//! themselves once freed. The CPU does the checking.
//!
//! ```text
//! | guard | slot 0 | guard | slot 1 | guard | ...
//! ```
//!
//! Only the pages under a live block are open. The rest of those pages is poison, which `free` checks.

use super::diagnosis::{Diagnosis, History};
use super::poison::{self, POISON};
use super::stack::Stack;
use super::turn::{Later, Turn};
use crate::arena::Block;
use crate::fault::{Call, Fault};
use crate::heap::{Local, Request};
use crate::host::unwind::{Frame, Unwinder};
use crate::os::mapped::MappedVec;
use crate::os::segments::Zeroable;
use crate::os::signal::Trap;
use crate::os::{hash, memory};
use crate::strategy::MIN_ALIGN;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// One call in this many is chosen, but no more often than once in `MS_APART` on average, and `BURST` at once. A
/// guarded block takes two system calls and a page fault, so it is the second bound that limits the cost.
const CALLS_APART: f32 = 1000.0;
const MS_APART: u64 = 2;
const BURST: u64 = 8;

const SLOTS: usize = 512;
const SLOT_BYTES: usize = 64 << 10;
/// The most that is resident. Each live block also takes two of the process's mappings.
const OPEN_BYTES: usize = 2 << 20;
const MOST_LIVE: usize = SLOTS / 4 * 3;
/// This many of a stack's innermost calls tell one place from another.
const SITE_DEPTH: usize = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unused,
    Live,
    /// Freed, and its pages are being closed.
    Closing,
    Freed,
}

/// A slot's latest block.
#[derive(Clone, Copy)]
struct Guarded {
    slot: usize,
    pointer: usize,
    size: usize,
    state: State,
}

impl Guarded {
    fn end(&self) -> usize {
        self.pointer + self.size
    }

    fn pages(&self) -> Range<usize> {
        let page = memory::page_size();
        self.pointer / page * page..(self.pointer + self.size.max(1)).next_multiple_of(page)
    }

    fn sides(&self) -> [Range<usize>; 2] {
        [self.end()..self.pages().end, self.pages().start..self.pointer]
    }
}

#[derive(Clone, Copy)]
struct Use {
    site: usize,
    /// The count of frees, when its last block's was.
    freed_at: u64,
}

// SAFETY: integers.
unsafe impl Zeroable for Use {}
// SAFETY: integers.
unsafe impl Zeroable for [Stack; 2] {}

/// What can be done without. It is of use whenever its holder is stopped, so a child of `fork` keeps it.
struct Notes {
    unwinder: Option<Unwinder>,
    uses: MappedVec<Use>,
    /// Where each slot's block was allocated, and freed.
    stacks: MappedVec<[Stack; 2]>,
    frees: u64,
}

pub struct Guards {
    /// Where the first guard is, or zero before the first block.
    base: AtomicUsize,
    /// A block may be chosen when the clock has reached this.
    next_ms: AtomicU64,
    notes: Turn<Later<Notes>>,
    /// Each slot's block: its distance from `base`, its size and its state.
    blocks: [AtomicUsize; SLOTS],
}

fn stride() -> usize {
    SLOT_BYTES + memory::page_size()
}

fn reserved_bytes() -> usize {
    SLOTS * stride() + memory::page_size()
}

impl Guards {
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self {
            base: AtomicUsize::new(0),
            next_ms: AtomicU64::new(0),
            notes: Turn::new(Later::new()),
            blocks: [const { AtomicUsize::new(0) }; SLOTS],
        }
    }

    #[inline]
    pub fn holds(&self, address: usize) -> bool {
        let base = self.base.load(Acquire);
        base != 0 && address.wrapping_sub(base) < reserved_bytes()
    }

    fn block(&self, slot: usize) -> Guarded {
        let word = self.blocks[slot].load(Acquire);
        let state = [State::Unused, State::Live, State::Closing, State::Freed][word & 3];
        Guarded {
            slot,
            pointer: self.base.load(Relaxed) + (word >> 32),
            size: word as u32 as usize >> 2,
            state,
        }
    }

    fn pack(&self, block: Guarded) -> usize {
        (block.pointer - self.base.load(Relaxed)) << 32 | block.size << 2 | block.state as usize
    }

    /// Whether to guard a request that has run its thread's countdown out. Every size has the same chance.
    /// A block that is aligned to a page is never chosen: its owner may map over it, or change its protection.
    #[inline]
    pub fn chooses(&self, local: &Local, request: Request, now_ms: impl Fn() -> u64) -> bool {
        request.size <= SLOT_BYTES
            && request.align < memory::page_size()
            && local.has_slot()
            && local.random() as f32 * local.chance_of_tick(request.size) * CALLS_APART < u32::MAX as f32
            && {
                let now = now_ms();
                let later = |next: u64| {
                    (next <= now).then(|| next.max(now.saturating_sub(BURST * MS_APART)) + MS_APART)
                };
                self.next_ms.fetch_update(Relaxed, Relaxed, later).is_ok()
            }
    }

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

    /// The slot that has been free for longest. Blocks that live for ever must not fill the pool, so the fuller it
    /// is, the fewer one place may have. The last part goes to places that are known to free, and
    /// ever more seldom to others.
    fn vacant_slot(&self, notes: &Notes, site: usize, size: usize, luck: usize) -> Option<usize> {
        let blocks = || (0..SLOTS).map(|slot| self.block(slot));
        let (mut open, mut live, mut from_site) = (0, 0, 0);
        for block in blocks().filter(|block| block.state == State::Live) {
            (open, live) = (open + block.pages().len(), live + 1);
            from_site += usize::from(notes.uses[block.slot].site == site);
        }
        let room = OPEN_BYTES.saturating_sub(open).min(MOST_LIVE.saturating_sub(live) * memory::page_size());
        let is_known_to_free =
            || blocks().any(|it| it.state == State::Freed && notes.uses[it.slot].site == site);
        let needs = size.max(1).next_multiple_of(memory::page_size());
        let fits =
            needs * (1 + 8 * from_site) <= room && (luck % (OPEN_BYTES / 4) < room || is_known_to_free());
        let vacant = blocks().filter(|block| fits && matches!(block.state, State::Unused | State::Freed));
        vacant.map(|block| block.slot).min_by_key(|&slot| notes.uses[slot].freed_at)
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

    fn live(&self, pointer: usize, call: Call, frame: Frame) -> Guarded {
        let nearest = self.nearest(pointer);
        let (fault, byte) = match nearest {
            Some(block) if block.pointer == pointer && block.state == State::Live => {
                // SAFETY: the pages of a live block are open.
                match block.sides().into_iter().find_map(|side| unsafe { poison::first_other(side, POISON) })
                {
                    None => return block,
                    Some(byte) => {
                        (if byte < pointer { Fault::Underflow } else { Fault::Overflow }, Some(byte))
                    }
                }
            }
            _ if !pointer.is_multiple_of(MIN_ALIGN) => (Fault::Misaligned, Some(pointer)),
            Some(block) if block.state == State::Live => (Fault::Interior, Some(pointer)),
            _ => (Fault::Freed, None),
        };
        self.diagnosis(nearest, byte, frame).stop(fault, call, pointer)
    }

    /// The block in the slot of `address`; or for a guard, whichever neighbour is nearer.
    fn nearest(&self, address: usize) -> Option<Guarded> {
        let after = (address - self.base.load(Relaxed)) / stride();
        (after.saturating_sub(1)..SLOTS.min(after + 2))
            .map(|slot| self.block(slot))
            .filter(|block| block.state != State::Unused)
            .min_by_key(|block| block.pointer.saturating_sub(address) + address.saturating_sub(block.end()))
    }

    /// Stops the program if the trap is at a guard or a freed block.
    pub fn judge(&self, trap: &Trap) {
        let Some(block) = self.holds(trap.address).then(|| self.nearest(trap.address)).flatten() else {
            return;
        };
        let (is_write, is_past) = (trap.is_write, trap.address >= block.pointer);
        let fault = match (block.state == State::Live, is_past) {
            // The program has protected its own block.
            (true, _) if block.pages().contains(&trap.address) => return,
            (true, true) if is_write => Fault::Overflow,
            (true, true) => Fault::ReadPastEnd,
            (true, false) if is_write => Fault::Underflow,
            (true, false) => Fault::ReadBeforeStart,
            (false, _) if is_write => Fault::WriteAfterFree,
            (false, _) => Fault::ReadAfterFree,
        };
        let found = Stack::at_trap(trap, Unwinder::new().ok().as_mut());
        Diagnosis { block: Some(self.history(block)), byte: Some(trap.address), found }.stop(
            fault,
            Call::Access,
            trap.address,
        )
    }

    fn diagnosis(&self, block: Option<Guarded>, byte: Option<usize>, frame: Frame) -> Diagnosis {
        let found = Stack::above(frame, Unwinder::new().ok().as_mut());
        Diagnosis { block: block.map(|block| self.history(block)), byte, found }
    }

    fn history(&self, block: Guarded) -> History {
        let stacks = self.notes.take().and_then(|mut notes| Some(notes.get()?.stacks[block.slot]));
        let [allocated, freed] = stacks.unwrap_or_default();
        History {
            pointer: block.pointer,
            size: block.size,
            allocated,
            freed: Some(freed).filter(|it| it.thread != 0),
        }
    }

    /// # Safety
    /// The caller is the only thread of a new child.
    pub unsafe fn after_fork(&self) {
        // SAFETY: the caller says so.
        unsafe { self.notes.force_open() };
    }
}
