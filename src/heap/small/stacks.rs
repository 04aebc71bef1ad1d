//! A thread's stacks of the blocks that it freed last, for sizes whose spans hold too few for a cursor.
//!
//! An entry is a number that the caller has made of a block. A *guarded* stack is used only with the guard in hand,
//! so another thread can empty it while its own sleeps. Nobody waits for the guard: a thread that finds it taken
//! does without the stack for that one call. Other stacks hold little, and only their own thread touches them.
//!
//! An entry is written before it is counted, and uncounted before it is used. So a child of `fork` may lose a
//! block, and never finds one twice.

use crate::arena::Bin;
use crate::strategy::BINS;
use crate::tuning::{FIRST_STACK, STACK_DEPTH};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize};

#[repr(C, align(4))]
struct Head {
    len: AtomicU8,
    limit: AtomicU8,
    /// How many have been pushed out since the stack last ran empty.
    spilled: AtomicU8,
    is_guarded: AtomicU8,
}

/// All zero is a set of stacks that are both empty and full.
#[repr(C)]
pub struct Stacks {
    is_taken: AtomicU8,
    /// The bytes that the stacks would hold if all were full.
    room: AtomicUsize,
    heads: [Head; BINS],
    /// One entry longer than need be, or the bottoms of all stacks would share a few sets of the CPU's cache.
    entries: [[AtomicU64; STACK_DEPTH + 1]; BINS],
}

/// The right to rearrange the stacks.
pub struct Guard<'a>(&'a Stacks);

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.is_taken.store(0, Release);
    }
}

impl Stacks {
    #[inline(always)]
    pub fn guard(&self) -> Option<Guard<'_>> {
        (self.is_taken.swap(1, Acquire) == 0).then(|| Guard(self))
    }

    /// Takes over from a thread that did not come along into a child of `fork`.
    pub fn inherit(&self) {
        if self.is_taken.load(Relaxed) != 0 {
            drop(Guard(self));
        }
    }

    /// Runs `work` on a stack's head and entries, with the guard if it needs that.
    #[inline(always)]
    fn with<T>(&self, bin: Bin, work: impl FnOnce(&Head, &[AtomicU64]) -> Option<T>) -> Option<T> {
        let (head, entries) = (self.heads.get(usize::from(bin))?, &self.entries[usize::from(bin)]);
        let _guard = if head.is_guarded.load(Relaxed) != 0 { Some(self.guard()?) } else { None };
        work(head, entries)
    }

    /// Passes the top entry to `take`. This is for the stacks' own thread.
    #[inline(always)]
    pub fn pop<T>(&self, bin: Bin, take: impl FnOnce(u64) -> T) -> Option<T> {
        self.with(bin, |head, entries| {
            let top = head.len.load(Relaxed).wrapping_sub(1);
            let entry = entries.get(usize::from(top))?.load(Relaxed);
            head.len.store(top, Relaxed);
            Some(take(entry))
        })
    }

    /// Pushes what `make` gives, unless the stack is full. This is for the stacks' own thread.
    #[inline(always)]
    pub fn push(&self, bin: Bin, make: impl FnOnce() -> u64) -> bool {
        let pushed = self.with(bin, |head, entries| {
            let len = Some(head.len.load(Relaxed)).filter(|&len| len < head.limit.load(Relaxed))?;
            entries.get(usize::from(len))?.store(make(), Relaxed);
            head.len.store(len + 1, Release);
            Some(())
        });
        pushed.is_some()
    }
}

/// Entries that have left a stack, the oldest first.
pub struct Spill {
    entries: [u64; STACK_DEPTH],
    len: usize,
}

impl Spill {
    pub const NONE: Self = Self { entries: [0; _], len: 0 };

    pub fn entries(&self) -> &[u64] {
        &self.entries[..self.len]
    }
}

/// `size` is that of the bin's blocks, and `budget` the bytes that all the stacks may have room for.
impl Guard<'_> {
    fn head(&self, bin: Bin) -> &Head {
        &self.0.heads[usize::from(bin)]
    }

    pub fn is_guarded(&self, bin: Bin) -> bool {
        self.head(bin).is_guarded.load(Relaxed) != 0
    }

    fn set_limit(&self, bin: Bin, size: usize, limit: usize) {
        let old = usize::from(self.head(bin).limit.load(Relaxed));
        self.0.room.store((self.0.room.load(Relaxed) + limit * size).saturating_sub(old * size), Relaxed);
        self.head(bin).limit.store(limit as u8, Relaxed);
    }

    /// Sizes a stack that has run empty, or was never used. It doubles if it has pushed out what is wanted now.
    /// Returns how many entries it has room for.
    pub fn ran_empty(&self, bin: Bin, size: usize, is_guarded: bool, budget: usize) -> usize {
        let (head, limit) = (self.head(bin), usize::from(self.head(bin).limit.load(Relaxed)));
        let wanted = if head.spilled.load(Relaxed) > 0 { 2 * limit } else { limit };
        let wanted = wanted.max(FIRST_STACK / size).clamp(2, STACK_DEPTH);
        head.spilled.store(0, Relaxed);
        head.is_guarded.store(is_guarded.into(), Relaxed);
        if wanted > limit && self.0.room.load(Relaxed) + (wanted - limit) * size <= budget {
            self.set_limit(bin, size, wanted);
        }
        head.limit.load(Relaxed).saturating_sub(head.len.load(Relaxed)).into()
    }

    /// Pushes `count` entries, for which there is room. The first ends on top.
    pub fn fill(&self, bin: Bin, count: usize, entries: impl Iterator<Item = u64>) {
        let len = usize::from(self.head(bin).len.load(Relaxed));
        let places = self.0.entries[usize::from(bin)][len..len + count].iter().rev();
        places.zip(entries).for_each(|(place, entry)| place.store(entry, Relaxed));
        self.head(bin).len.store((len + count) as u8, Release);
    }

    /// Pushes out the older half of a full stack. Once more has gone than any stack could keep, a burst is being
    /// freed, and each block that stayed would keep a span of it resident. The stack then keeps only the last.
    pub fn make_room(&self, bin: Bin, size: usize, spill: &mut Spill) {
        let (head, len) = (self.head(bin), usize::from(self.head(bin).len.load(Relaxed)));
        let spilled = usize::from(head.spilled.load(Relaxed)) + len.div_ceil(2);
        let is_draining = spilled > 2 * STACK_DEPTH;
        head.spilled.store(spilled.min(u8::MAX.into()) as u8, Relaxed);
        self.spill(bin, if is_draining { len } else { len.div_ceil(2) }, spill);
        if is_draining {
            self.set_limit(bin, size, 1);
        }
    }

    /// Empties a stack, which starts small again. Another thread may do this to one that is guarded.
    pub fn clear(&self, bin: Bin, size: usize, spill: &mut Spill) {
        self.spill(bin, self.head(bin).len.load(Relaxed).into(), spill);
        self.set_limit(bin, size, 0);
    }

    pub fn is_used(&self, bin: Bin) -> bool {
        self.head(bin).limit.load(Relaxed) != 0
    }

    fn spill(&self, bin: Bin, count: usize, spill: &mut Spill) {
        let (head, entries) = (self.head(bin), &self.0.entries[usize::from(bin)]);
        let len = usize::from(head.len.load(Relaxed));
        head.len.store(0, Relaxed);
        spill.len = count;
        (0..count).for_each(|at| spill.entries[at] = entries[at].load(Relaxed));
        (count..len).for_each(|at| entries[at - count].store(entries[at].load(Relaxed), Release));
        head.len.store((len - count) as u8, Release);
    }
}
