//! A thread's stacks of the blocks that it freed last, for sizes that have no cursor.
//!
//! A *guarded* stack is used only with the guard in hand, so another thread can empty it while its own sleeps. Nobody
//! waits for the guard: a thread that finds it taken does without the stack for that one call. Stacks of the
//! smallest blocks hold too little to be worth that atomic instruction, and only their own thread touches them.
//! The same goes for every stack until the process starts its second thread.

use crate::arena::Bin;
use crate::os::{loads::cold_path, process};
use crate::strategy::BINS;
use crate::tuning::{DRAINING_STACK, FIRST_STACK, MOST_BY_CURSOR, STACK_DEPTH, STACK_ENTRIES};
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

/// A block, and a number that says where its bit is.
#[repr(C, align(16))]
pub struct Entry([AtomicUsize; 2]);

impl Entry {
    #[inline(always)]
    pub fn get(&self) -> [usize; 2] {
        [self.0[0].load(Relaxed), self.0[1].load(Relaxed)]
    }

    #[inline(always)]
    fn set(&self, [block, bit]: [usize; 2]) {
        self.0[0].store(block, Relaxed);
        self.0[1].store(bit, Relaxed);
    }
}

/// Positions among the entries, in the order `bottom <= top <= limit`. All zero is both empty and full.
#[repr(C, align(16))]
struct Head {
    top: AtomicU32,
    bottom: AtomicU32,
    limit: AtomicU32,
    /// How many have been pushed out since the stack last ran empty.
    spilled: AtomicU16,
    is_guarded: AtomicU16,
}

#[repr(C)]
pub struct Stacks {
    is_taken: AtomicU32,
    is_rearranging: AtomicU32,
    /// The entries that have been given to stacks. One that grows gets new ones.
    used: AtomicU32,
    /// The bytes that the stacks would hold if all were full.
    room: AtomicUsize,
    heads: [Head; BINS],
    entries: [Entry; STACK_ENTRIES],
}

impl Stacks {
    /// Any thread may ask, and may get a stale answer.
    pub fn len(&self, bin: Bin) -> usize {
        let head = &self.heads[usize::from(bin)];
        head.top.load(Relaxed).saturating_sub(head.bottom.load(Relaxed)) as usize
    }

    #[inline(always)]
    fn guard(&self) -> Option<Guard<'_>> {
        if self.is_taken.swap(1, Acquire) != 0 {
            cold_path();
            return None;
        }
        Some(Guard(self))
    }

    /// Runs `work` on a stack's head, with the guard if it needs that.
    ///
    /// # Safety
    /// The bin is below [`BINS`].
    #[inline(always)]
    unsafe fn with<T>(&self, bin: Bin, work: impl FnOnce(&Head) -> Option<T>) -> Option<T> {
        // SAFETY: the bin is in range.
        let head = unsafe { self.heads.get_unchecked(usize::from(bin)) };
        if !process::is_single_threaded() && head.is_guarded.load(Relaxed) != 0 {
            cold_path();
            let _guard = self.guard()?;
            return work(head);
        }
        work(head)
    }

    /// Passes the top entry to `take`.
    ///
    /// # Safety
    /// This is the stacks' own thread, and the bin is below [`BINS`].
    #[inline(always)]
    pub unsafe fn pop<T>(&self, bin: Bin, take: impl FnOnce([usize; 2]) -> T) -> Option<T> {
        // SAFETY: the bin is in range, and a head's positions lie among the entries.
        unsafe {
            self.with(
                bin,
                #[inline(always)]
                |head| {
                    let top =
                        Some(head.top.load(Relaxed)).filter(|&top| top > head.bottom.load(Relaxed))? - 1;
                    head.top.store(top, Relaxed);
                    Some(take(self.entries.get_unchecked(top as usize).get()))
                },
            )
        }
    }

    /// Pushes what `make` gives, unless the stack is full.
    ///
    /// # Safety
    /// As for [`Self::pop`].
    #[inline(always)]
    pub unsafe fn push(&self, bin: Bin, make: impl FnOnce() -> [usize; 2]) -> Option<()> {
        // SAFETY: the bin is in range, and a head's positions lie among the entries.
        unsafe {
            self.with(
                bin,
                #[inline(always)]
                |head| {
                    let top = Some(head.top.load(Relaxed)).filter(|&top| top < head.limit.load(Relaxed))?;
                    self.entries.get_unchecked(top as usize).set(make());
                    head.top.store(top + 1, Release);
                    Some(())
                },
            )
        }
    }

    /// Runs `work`, which may do more than push and pop, unless the guard is taken.
    #[inline]
    pub fn rearrange<T>(&self, work: impl FnOnce(&Guard) -> T) -> Option<T> {
        let guard = self.guard()?;
        self.is_rearranging.swap(1, Acquire);
        let outcome = work(&guard);
        self.is_rearranging.store(0, Release);
        Some(outcome)
    }

    /// Takes over from a thread that did not come along into a child of `fork`. Half a push or a pop loses one block.
    /// Half of anything else loses all that are on the stacks.
    ///
    /// If their own thread `is_running`, a push or a pop may be its own, and is left alone.
    pub fn inherit(&self, is_running: bool) {
        if self.is_rearranging.load(Relaxed) != 0 {
            self.is_rearranging.store(0, Relaxed);
            let guard = Guard(self);
            if is_running {
                guard.steal(0..BINS as Bin, |_| {})
            } else {
                _ = guard.clear(0..BINS as Bin, |_| {})
            }
        } else if self.is_taken.load(Relaxed) != 0 && !is_running {
            drop(Guard(self));
        }
    }
}

pub struct Guard<'a>(&'a Stacks);

impl Drop for Guard<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.is_taken.store(0, Release);
    }
}

impl Guard<'_> {
    /// The stack of a bin whose blocks have `size` bytes. It is for the stacks' own thread.
    #[inline]
    pub fn stack(&self, bin: Bin, size: usize) -> Stack<'_> {
        Stack { stacks: self.0, head: &self.0.heads[usize::from(bin)], size }
    }

    /// Passes the entries of each guarded stack to `spill`, and empties it. No bin outside `bins` is in use.
    pub fn steal(&self, bins: impl Iterator<Item = Bin>, mut spill: impl FnMut(&[Entry])) {
        let stacks =
            bins.map(|bin| self.stack(bin, 0)).filter(|stack| stack.head.is_guarded.load(Relaxed) != 0);
        for stack in stacks.filter(|stack| !stack.entries().is_empty()) {
            spill(stack.entries());
            stack.head.top.store(stack.bottom() as u32, Relaxed);
        }
    }

    pub fn are_all_guarded(&self, bins: Range<Bin>) -> bool {
        bins.map(|bin| self.stack(bin, 0))
            .all(|stack| !stack.is_placed() || stack.head.is_guarded.load(Relaxed) != 0)
    }

    /// The same for every stack, which then starts small again. This is for the stacks' own thread, unless all are
    /// guarded. Returns the addresses of the entries that they had.
    pub fn clear(&self, bins: Range<Bin>, mut spill: impl FnMut(&[Entry])) -> Range<usize> {
        for stack in bins.map(|bin| self.stack(bin, 0)).filter(|stack| stack.is_placed()) {
            spill(stack.entries());
            [&stack.head.limit, &stack.head.top, &stack.head.bottom]
                .iter()
                .for_each(|it| it.store(0, Relaxed));
        }
        self.0.room.store(0, Relaxed);
        let entries = self.0.entries[..self.0.used.swap(0, Relaxed) as usize].as_ptr_range();
        entries.start.addr()..entries.end.addr()
    }
}

#[derive(Clone, Copy)]
pub struct Stack<'a> {
    stacks: &'a Stacks,
    head: &'a Head,
    size: usize,
}

impl<'a> Stack<'a> {
    #[inline]
    fn bottom(self) -> usize {
        self.head.bottom.load(Relaxed) as usize
    }

    /// In a child of `fork` it may be half placed.
    fn is_placed(self) -> bool {
        [&self.head.bottom, &self.head.top, &self.head.limit]
            .iter()
            .any(|position| position.load(Relaxed) != 0)
    }

    /// The oldest first.
    #[inline]
    fn entries(self) -> &'a [Entry] {
        self.stacks.entries.get(self.bottom()..self.head.top.load(Relaxed) as usize).unwrap_or(&[])
    }

    #[inline]
    pub fn depth(self) -> usize {
        self.head.limit.load(Relaxed) as usize - self.bottom()
    }

    /// Makes it an empty stack at `bottom`.
    fn place(self, bottom: usize, depth: usize) {
        let room = self.stacks.room.load(Relaxed) + depth * self.size;
        self.stacks.room.store(room - self.depth() * self.size, Relaxed);
        self.head.bottom.store(bottom as u32, Relaxed);
        self.head.top.store(bottom as u32, Relaxed);
        self.head.limit.store((bottom + depth) as u32, Relaxed);
        self.head.spilled.store(0, Relaxed);
        self.head.is_guarded.store((self.size > MOST_BY_CURSOR).into(), Relaxed);
    }

    /// Sizes a stack that has run empty, or was never used. It doubles if it has pushed out what is wanted now, as
    /// long as all the stacks have room for no more than `budget` bytes. Returns how many entries it has room for.
    #[inline]
    pub fn ran_empty(self, budget: impl FnOnce() -> usize) -> usize {
        let (depth, used) = (self.depth(), self.stacks.used.load(Relaxed) as usize);
        if depth < STACK_DEPTH
            && (self.head.spilled.load(Relaxed) > 0 || depth == 0)
            && self.entries().is_empty()
        {
            let wanted = (2 * depth).max(FIRST_STACK / self.size).clamp(2, STACK_DEPTH);
            let room = self.stacks.room.load(Relaxed) + (wanted - depth) * self.size;
            if used + wanted <= STACK_ENTRIES && room <= budget() {
                self.stacks.used.store((used + wanted) as u32, Relaxed);
                self.place(used, wanted);
            }
        }
        self.head.spilled.store(0, Relaxed);
        self.depth() - self.entries().len()
    }

    /// Pushes `count` entries, for which there is room. The first ends on top.
    #[inline]
    pub fn fill(self, count: usize, entries: impl Iterator<Item = [usize; 2]>) {
        let top = self.head.top.load(Relaxed) as usize;
        self.stacks.entries[top..top + count].iter().rev().zip(entries).for_each(|(to, entry)| to.set(entry));
        self.head.top.store((top + count) as u32, Relaxed);
    }

    /// Passes the older half of a full stack to `spill`, which returns whether those blocks were scattered.
    ///
    /// Once several stacks' worth have gone, a burst is being freed, and it all goes. If that is in no order,
    /// each block that stayed would keep a span of the burst resident. The stack then keeps only the last few.
    #[inline]
    pub fn make_room(self, spill: impl FnOnce(&[Entry]) -> bool) {
        let (entries, spilled) = (self.entries(), self.head.spilled.load(Relaxed));
        let is_draining = spilled as usize >= 4 * self.depth().max(32);
        let (gone, kept) =
            entries.split_at(if is_draining { entries.len() } else { entries.len().div_ceil(2) });
        if spill(gone) && is_draining {
            self.place(self.bottom(), (DRAINING_STACK / self.size).max(1).min(self.depth()));
        }
        entries.iter().zip(kept).for_each(|(to, from)| to.set(from.get()));
        self.head.top.store((self.bottom() + kept.len()) as u32, Relaxed);
        self.head.spilled.store(spilled.saturating_add(gone.len() as u16), Relaxed);
    }
}
