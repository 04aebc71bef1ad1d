//! Numbers the caller's stack, mostly without walking it.
//!
//! A walk takes a table look-up and a load for each frame, each waiting for the last. But its outcome depends only
//! on the few words of the stack that it reads. So the tracer remembers where those lay when this thread last
//! called from this place at this depth, hashes what lies there now, and looks the hash up. On a fiber's stack they may
//! since have been unmapped, so there it walks.

use super::depot::{Depot, StackId};
use crate::host::stack::OwnStack;
use crate::host::unwind::{Frame, Trail, Unwinder};
use crate::os::hash::{GOLDEN, mix};
use crate::os::mapped::MappedVec;
use crate::os::segments::Zeroable;
use crate::os::{arch, thread};

const SHAPE_BITS: u32 = 11;
const SEEN_BITS: u32 = 14;
const ENTRANCE_BITS: u32 = 6;
/// A walk's words are hashed in rows of this many.
const ROW: usize = 16;
const ROWS: usize = 4;
/// Calls from one place at one depth may have come by this many ways, before they push each other out.
const WAYS: usize = 4;
/// A function that calls itself from two places has twice the stacks at each level, and none comes twice. So once there
/// are this many, a stack ends where such a function is among its first few.
const MANY_STACKS: usize = 200_000;
const FIRST_FEW: usize = 4;

/// Where a walk's words lay. All that a short walk needs is in one cache line.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Shape {
    key: usize,
    /// A hash of the rest, and of the walk's first address.
    seed: usize,
    /// The latest hash and its stack, which mostly spare a look in the larger table.
    last_hash: usize,
    last_stack: StackId,
    uses_frame_pointer: bool,
    rows: u8,
    /// In words above the stack pointer. Spare ones repeat the first, so that the loops have no branch.
    offsets: [[u16; ROW]; ROWS],
}

#[derive(Clone, Copy)]
struct Seen {
    hash: usize,
    stack: StackId,
}

// SAFETY: each is integers and flags.
unsafe impl Zeroable for [Shape; WAYS] {}
// SAFETY: as above.
unsafe impl Zeroable for [Seen; 2] {}

/// Unrelated odd numbers, one for each word. They are short enough to lie inside an instruction.
const FACTORS: [usize; ROW] = {
    let (mut factors, mut index, mut state) = ([0; ROW], 0, GOLDEN);
    while index < ROW {
        state = (state ^ state >> 29).wrapping_mul(GOLDEN);
        factors[index] = state >> 33 | 1;
        index += 1;
    }
    factors
};

impl Shape {
    fn of(key: usize, frame: Frame, trail: &Trail) -> Option<Self> {
        let (words, mut offsets) = (trail.words()?, [[0; ROW]; ROWS]);
        let (mut seed, rows) = (frame.pc, words.len().div_ceil(ROW).max(1));
        for (index, offset) in offsets.get_mut(..rows)?.as_flattened_mut().iter_mut().enumerate() {
            *offset = (words.get(index).or(words.first())?.checked_sub(frame.sp)? / 8).try_into().ok()?;
            seed = mix(seed.rotate_left(32) ^ usize::from(*offset));
        }
        let (uses_frame_pointer, rows) = (trail.uses_frame_pointer, rows as u8);
        Some(Self { key, seed, last_hash: 0, last_stack: 0, uses_frame_pointer, rows, offsets })
    }

    /// # Safety
    /// The shape was found on this stack, at this depth.
    #[inline(always)]
    unsafe fn hash(&self, frame: Frame) -> usize {
        let sum = |seed: usize, offsets: &[u16; ROW]| {
            offsets.iter().zip(FACTORS).fold(seed, |sum, (&offset, factor)| {
                // SAFETY: the caller says so.
                sum.wrapping_add(
                    unsafe { arch::peek(frame.sp + 8 * usize::from(offset)) }.wrapping_mul(factor),
                )
            })
        };
        let mut hash = sum(self.seed ^ if self.uses_frame_pointer { frame.fp } else { 0 }, &self.offsets[0]);
        for row in &self.offsets[1..usize::from(self.rows).clamp(1, ROWS)] {
            hash = sum(mix(hash).rotate_left(32), row);
        }
        mix(hash)
    }
}

pub struct Tracer {
    unwinder: Unwinder,
    own: OwnStack,
    /// For each function that asks: its address, and how far above its stack pointer its caller's is.
    entrances: MappedVec<[usize; 2]>,
    /// Both tables keep the newest few for each index.
    shapes: MappedVec<[Shape; WAYS]>,
    seen: MappedVec<[Seen; 2]>,
}

#[inline]
fn top(hash: usize, bits: u32) -> usize {
    hash >> (usize::BITS - bits)
}

impl Tracer {
    pub fn new() -> Option<Self> {
        Some(Self {
            unwinder: Unwinder::new().ok()?,
            own: OwnStack::default(),
            entrances: MappedVec::filled(1 << ENTRANCE_BITS, [0; 2]).ok()?,
            shapes: MappedVec::zeroed(1 << SHAPE_BITS).ok()?,
            seen: MappedVec::zeroed(1 << SEEN_BITS).ok()?,
        })
    }

    /// The stack above `frame`, which is one of the caller's.
    #[inline(never)]
    pub fn trace<const DEPTH: usize, const MOST: usize>(
        &mut self,
        frame: Frame,
        depot: &Depot<DEPTH, MOST>,
    ) -> StackId {
        let key = self.key(frame);
        let (shapes, mut hashes) = (&mut self.shapes[top(key, SHAPE_BITS)], [0; WAYS]);
        for (shape, hash) in shapes.iter().zip(&mut hashes).filter(|(shape, _)| shape.key == key) {
            // SAFETY: the key has the thread's stack and the stack pointer in it.
            *hash = unsafe { shape.hash(frame) };
            if *hash == shape.last_hash {
                return shape.last_stack;
            }
            arch::prefetch(std::ptr::from_ref(&self.seen[top(*hash, SEEN_BITS)]).addr());
        }
        for (shape, hash) in shapes.iter_mut().zip(hashes).filter(|(shape, _)| shape.key == key) {
            if let Some(seen) = self.seen[top(hash, SEEN_BITS)].iter().find(|seen| seen.hash == hash) {
                (shape.last_hash, shape.last_stack) = (hash, seen.stack);
                return seen.stack;
            }
        }
        self.walk(frame, depot)
    }

    #[inline]
    fn key(&self, frame: Frame) -> usize {
        let [pc, distance] = self.entrances[top(mix(frame.pc), ENTRANCE_BITS)];
        // SAFETY: that is inside the function's own frame.
        let caller = if pc == frame.pc { unsafe { arch::peek(frame.sp + distance) } } else { 0 };
        let stack = thread::id().rotate_left(32) ^ self.own.mark().rotate_left(16);
        mix(mix(frame.sp ^ stack).rotate_left(32) ^ caller ^ frame.pc << 24) | 1
    }

    #[inline(never)]
    fn walk<const DEPTH: usize, const MOST: usize>(
        &mut self,
        frame: Frame,
        depot: &Depot<DEPTH, MOST>,
    ) -> StackId {
        let mut calls = [0; DEPTH];
        let recursion = if depot.count() > MANY_STACKS { FIRST_FEW } else { 0 };
        let trail = self.unwinder.follow(frame, &mut calls, recursion);
        let stack = depot.number(calls);
        if let Some(&[first, ..]) = trail.words() {
            self.entrances[top(mix(frame.pc), ENTRANCE_BITS)] = [frame.pc, first.saturating_sub(frame.sp)];
        }
        let last = trail.words().and_then(|words| words.iter().max());
        if last.is_some_and(|last| self.own.holds(frame.sp..last + 8))
            && let Some(shape) = Shape::of(self.key(frame), frame, &trail)
        {
            let shapes = &mut self.shapes[top(shape.key, SHAPE_BITS)];
            if !shapes.iter().any(|known| (known.key, known.seed) == (shape.key, shape.seed)) {
                shapes.rotate_right(1);
                shapes[0] = shape;
            }
            // SAFETY: the walk has just read those words.
            let hash = unsafe { shape.hash(frame) };
            let seen = &mut self.seen[top(hash, SEEN_BITS)];
            *seen = [Seen { hash, stack }, seen[0]];
        }
        stack
    }
}

#[cfg(all(test, target_env = "gnu"))]
mod tests {
    use super::*;
    use std::hint::black_box;

    /// Calls `leaf` under frames that the digits of `path` choose. Some have one size, and one needs its frame pointer.
    #[inline(never)]
    fn descend(path: usize, leaf: &mut dyn FnMut()) {
        #[repr(align(128))]
        #[derive(Default)]
        struct Aligned(#[expect(dead_code)] u8);
        #[inline(never)]
        fn holding<T: Default, const NAME: usize>(path: usize, leaf: &mut dyn FnMut()) {
            let local = T::default();
            black_box(&local);
            descend(path, leaf);
            black_box((&local, NAME));
        }
        let steps = [holding::<u8, 0>, holding::<u8, 1>, holding::<[u64; 30], 2>, holding::<Aligned, 3>];
        if path == 0 {
            leaf()
        } else {
            steps[path % 4](path / 4, leaf)
        }
        black_box(());
    }

    #[test]
    fn a_remembered_stack_is_the_one_that_a_walk_finds() {
        let (depot, mut tracer, mut unwinder) =
            (Depot::<30, 340_000>::new(), Tracer::new().unwrap(), Unwinder::new().unwrap());
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            descend(random.usize(..1 << 12) >> random.usize(..12) << (16 * random.usize(..2)), &mut || {
                let (frame, mut walked) = (Frame::here(), [0; 30]);
                unwinder.follow(frame, &mut walked, 0);
                assert!(walked[2] != 0 && depot.calls(tracer.trace(frame, &depot)) == walked);
            });
        }
        assert!(tracer.seen.iter().filter(|seen| seen[0].hash != 0).count() > 500);
    }
}
