//! `POLYMALLOC_CHECK=full`: every block is fenced, and all free memory is poisoned.
//!
//! ```text
//! | header | poison, if aligned | the program's bytes | poison, at least one byte |
//! block    +16                  pointer
//! ```
//!
//! The fences are checked when a block is freed or resized. Free memory is checked before it is used
//! again or given back, and everything is checked at exit. The fast paths never see any of this: they
//! find no bin and no page map, and go to the slow paths, which come here.

use super::blocks::{self, Request};
use super::cache::Owned;
use super::gate::{Gate, Pass};
use super::identify::{self, Block, Kind};
use super::{ARENA, MIN_ALIGN, deferred, lifecycle, observer, resizing, survey, threads};
use crate::arena::mark::{self, Marker, POISON};
use crate::fault::{Call, Fault};
use crate::os::{memory, thread};
use crate::strategy::{self, ExtentKind};
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicUsize};

const HEADER: usize = 16;
/// How much of each fence is checked on `free`. In the arena the rest is checked as free memory.
const FENCE: usize = 64;

/// Threads are inside while a block is neither fenced nor poisoned, so the check at exit can wait.
static BUSY: Gate = Gate::new();
/// Set in a child of `fork` that inherited such a block.
static TORN: AtomicBool = AtomicBool::new(false);

/// The mappings freed last stay mapped and empty, so that a write to one is found, and is no crash.
static QUARANTINE: [AtomicUsize; 4] = [const { AtomicUsize::new(0) }; 4];
static NEXT_IN_QUARANTINE: AtomicUsize = AtomicUsize::new(0);
const MOST_QUARANTINED: usize = 256 << 20;

/// A block and the program's part of it.
#[derive(Clone, Copy)]
struct Fenced {
    block: Block,
    pointer: usize,
    size: usize,
}

impl Fenced {
    /// The header: the size and the pointer's offset, then a seal over them whose last byte is poison.
    #[inline]
    fn header(&self) -> [usize; 2] {
        let facts = self.size << 8 | (self.pointer - self.block.start).ilog2() as usize;
        [facts, Marker::get().seal(self.block.start, facts) >> 8 | usize::from(POISON) << 56]
    }

    /// Reads a block's header; `None` if it is not whole.
    #[inline]
    fn read(block: Block) -> Option<Self> {
        // SAFETY: every block has two words.
        let header = unsafe { *(block.start as *const [usize; 2]) };
        let fenced =
            Self { block, pointer: block.start.wrapping_add(1 << (header[0] & 63)), size: header[0] >> 8 };
        (fenced.header() == header).then_some(fenced)
    }

    #[inline]
    fn fences(&self) -> [(Range<usize>, Fault); 2] {
        let end = self.pointer + self.size;
        [
            ((self.block.start + HEADER).max(self.pointer - FENCE)..self.pointer, Fault::Underflow),
            (end..self.block.end().min((end + FENCE) & !15), Fault::Overflow),
        ]
    }

    /// # Safety
    /// The block is the caller's.
    #[inline]
    unsafe fn write(&self) {
        // SAFETY: the header and the fences lie in the block.
        unsafe {
            *(self.block.start as *mut [usize; 2]) = self.header();
            self.fences().into_iter().for_each(|(fence, _)| mark::poison(fence));
        }
    }

    #[inline]
    fn expect_fences(&self, call: Call) {
        for (fence, fault) in self.fences() {
            // SAFETY: the fences lie in the block.
            let bytes = unsafe { std::slice::from_raw_parts(fence.start as *const u8, fence.len()) };
            if bytes.iter().fold(0, |any, byte| any | byte ^ POISON) != 0 {
                fault.stop(call, self.pointer, Some(self.size));
            }
        }
    }

    /// The live, undamaged block that `pointer` was handed out for. If there is none, stops the program.
    #[inline]
    fn of(pointer: usize, call: Call) -> Self {
        let block = identify::starting_at(pointer.wrapping_sub(HEADER)).or_else(|| identify::around(pointer));
        let Some(block) = block.filter(|_| pointer.is_multiple_of(MIN_ALIGN)) else {
            identify::diagnose(pointer, call)
        };
        match Self::read(block) {
            Some(fenced) if fenced.pointer == pointer => {
                fenced.expect_fences(call);
                fenced
            }
            Some(fenced) => Fault::Interior.stop(call, pointer, Some(fenced.size)),
            None if block.is_marked() || is_quarantined(block) => {
                Fault::Freed.stop(call, pointer, Some(block.len))
            }
            None => Fault::Underflow.stop(call, pointer, None),
        }
    }
}

/// Getting a cache may allocate, so it comes first: passes must not nest.
#[inline]
fn enter(_: Option<Owned>) -> Option<Pass<'static>> {
    BUSY.enter(thread::id())
}

pub fn allocate(request: Request) -> Option<usize> {
    let _pass = enter(threads::cache_to_allocate());
    fence_new(request, request.size)
}

/// Allocates a block for `request` that has room for `room` bytes.
fn fence_new(request: Request, room: usize) -> Option<usize> {
    let whole = room.checked_add(request.align + 1)?;
    let start = obtain(Request { size: whole, ..request })?;
    let fenced =
        Fenced { block: identify::starting_at(start)?, pointer: start + request.align, size: request.size };
    // SAFETY: the block is ours.
    unsafe {
        if fenced.block.kind != Kind::Mapped {
            mark::expect_unwritten(start + HEADER..fenced.block.end(), true, Call::Malloc);
            if request.zeroed {
                (fenced.pointer as *mut u8).write_bytes(0, request.size);
            }
        }
        fenced.write();
    }
    Some(fenced.pointer)
}

fn obtain(request: Request) -> Option<usize> {
    observer::allocate(request).or_else(|| {
        QUARANTINE.iter().for_each(|slot| leave_quarantine(slot.swap(0, AcqRel), Call::Malloc));
        observer::allocate(request)
    })
}

/// # Safety
/// Nobody uses the block again.
pub unsafe fn free(pointer: usize, call: Call) {
    let _pass = enter(threads::cache_to_free());
    // SAFETY: the caller gives the block up.
    unsafe { retire(Fenced::of(pointer, call)) };
}

/// # Safety
/// Nobody uses the block again.
unsafe fn retire(Fenced { block, pointer, size }: Fenced) {
    // SAFETY: the caller gives the block up.
    unsafe {
        if block.kind != Kind::Mapped {
            mark::poison(block.start..pointer + size);
        } else if block.len <= MOST_QUARANTINED && memory::discard(block.start..block.end()) {
            observer::note_free(block.start);
            let slot = &QUARANTINE[NEXT_IN_QUARANTINE.fetch_add(1, Relaxed) % QUARANTINE.len()];
            return leave_quarantine(slot.swap(block.start, AcqRel), Call::Free);
        }
        blocks::free(block);
    }
}

fn is_quarantined(block: Block) -> bool {
    QUARANTINE.iter().any(|slot| slot.load(Relaxed) == block.start)
}

fn leave_quarantine(start: usize, call: Call) {
    if let Some(block) = identify::starting_at(start) {
        // SAFETY: the program has freed this mapping, and we have taken it out of quarantine.
        unsafe {
            mark::expect_unwritten(start..block.end(), false, call);
            ARENA.unmap_block(start);
        }
    }
}

/// # Safety
/// On success the block is used only through the address returned.
pub unsafe fn resize(pointer: usize, size: usize) -> Option<usize> {
    let _pass = enter(threads::cache_to_allocate());
    let old = Fenced::of(pointer, Call::Realloc);
    let room = old.block.end() - pointer - 1;
    // SAFETY: the block is the caller's, and both blocks hold the bytes that are copied.
    unsafe {
        if size <= room && resizing::suits_small(room, size) {
            mark::poison(pointer + size..pointer + old.size.max(size));
            Fenced { size, ..old }.write();
            return Some(pointer);
        }
        let request = Request::plain(size);
        let new =
            fence_new(request, resizing::with_headroom(room, size)).or_else(|| fence_new(request, size))?;
        (new as *mut u8).copy_from_nonoverlapping(pointer as *const u8, old.size.min(size));
        retire(old);
        Some(new)
    }
}

/// Exactly what was asked for: the next byte is the fence.
pub fn usable_size(pointer: usize) -> usize {
    Fenced::of(pointer, Call::UsableSize).size
}

pub fn after_fork() {
    TORN.fetch_or(BUSY.reset(), Relaxed);
}

/// Checks the fences of every live block, and all free memory.
pub fn at_exit() {
    if TORN.load(Relaxed) || BUSY.is_inside(thread::id()) || survey::is_interrupted() {
        return;
    }
    let _idle = BUSY.close(thread::id());
    QUARANTINE.iter().for_each(|slot| leave_quarantine(slot.swap(0, AcqRel), Call::Exit));
    let _closed = lifecycle::close();
    deferred::drain();
    let check_live = |block: Block| match Fenced::read(block) {
        Some(fenced) => fenced.expect_fences(Call::Exit),
        None => Fault::Underflow.stop(Call::Exit, block.start + HEADER, None),
    };
    // SAFETY: the memory is mapped and free, and no thread is changing it.
    let check_free = |addresses, dirty| unsafe { mark::expect_unwritten(addresses, dirty, Call::Exit) };
    let mut check = |extent: strategy::Extent| {
        let (start, len) = (extent.address, extent.len);
        match extent.kind {
            ExtentKind::Free { resident } => check_free(start..start + len, resident),
            ExtentKind::Large => check_live(Block { start, len, kind: Kind::Large }),
            ExtentKind::Mapping => check_live(Block { start, len, kind: Kind::Mapped }),
            ExtentKind::Span { block_size, .. } => {
                for at in (start..start + len).step_by(block_size) {
                    match identify::starting_at(at).filter(|block| !block.is_marked()) {
                        Some(block) => check_live(block),
                        None => check_free(at..(at + block_size).min(start + len), true),
                    }
                }
            }
        }
    };
    // SAFETY: the gate is closed.
    unsafe { strategy::walk(&ARENA, lifecycle::heap().strategy, &mut check) };
}
