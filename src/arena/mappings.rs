//! Blocks that have a mapping of their own: the very large, and large `calloc`s.
//!
//! They are listed in a hash table. `fork` does not wait for this table's lock, so every change to it
//! takes effect with one store, and the child finds it whole whenever the copy was taken.

use super::quota::Quota;
use crate::os::memory::{self, HUGE_PAGE, PAGE};
use crate::os::{Lock, hash, process};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// How the program is expected to use a mapping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Usage {
    /// From end to end, so that huge pages pay.
    Dense,
    /// Here and there: only the pages that are written should become resident.
    Sparse,
}

/// A slot keeps its address when the block is freed, so that a second free can be named as one.
struct Slot {
    address: AtomicUsize,
    /// Zero once freed.
    len: AtomicUsize,
}

pub struct Mappings {
    lock: Lock<()>,
    /// The id of the process while it forks, or zero.
    forking: AtomicUsize,
    /// The address of the slots, with the logarithm of their number in its low bits; or zero.
    table: AtomicUsize,
    /// At least as many as have an address.
    occupied: AtomicUsize,
    live: AtomicUsize,
}

impl Mappings {
    pub(super) const fn new() -> Self {
        Self {
            lock: Lock::new(()),
            forking: AtomicUsize::new(0),
            table: AtomicUsize::new(0),
            occupied: AtomicUsize::new(0),
            live: AtomicUsize::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.live.load(Relaxed)
    }

    /// Maps at least `size` zeroed bytes.
    pub(super) fn allocate(
        &self,
        quota: &Quota,
        size: usize,
        align: usize,
        usage: Usage,
    ) -> Option<Range<usize>> {
        let len = round(size, usage)?;
        let align = if usage == Usage::Dense { align.max(HUGE_PAGE) } else { align };
        let _guard = self.lock();
        self.make_room()?;
        let address = quota.take(len, || memory::map_aligned(len, align))?;
        memory::advise_huge(address, len, usage == Usage::Dense);
        self.record(address, len);
        Some(address..address + len)
    }

    /// Frees the block at `address`, and returns its length; or `None` if there is none.
    ///
    /// # Safety
    /// Nobody uses the block again.
    pub(super) unsafe fn free(&self, quota: &Quota, address: usize) -> Option<usize> {
        let guard = self.lock();
        let len = self.forget(address)?;
        drop(guard);
        // SAFETY: the table said that this is one whole block of ours.
        unsafe {
            if !memory::unmap(address, len) {
                memory::discard(address..address + len);
            }
        }
        quota.give(len);
        Some(len)
    }

    /// Resizes the block at `address` by moving its pages, not its bytes. On failure it is as it was.
    ///
    /// # Safety
    /// On success the block is used only through the address returned.
    pub(super) unsafe fn resize(
        &self,
        quota: &Quota,
        address: usize,
        size: usize,
        usage: Usage,
    ) -> Option<usize> {
        let new_len = round(size, usage)?;
        let _guard = self.lock();
        self.make_room()?;
        let len = self.forget(address)?;
        // SAFETY: the table said that this is one whole block of ours.
        let remap = || unsafe { memory::remap(address, len, new_len) };
        let moved = quota.take(new_len.saturating_sub(len), remap);
        match moved {
            Some(moved) => {
                quota.give(len.saturating_sub(new_len));
                self.record(moved, new_len);
            }
            None => self.record(address, len),
        }
        moved
    }

    /// The length of the block at `address`: zero if it was freed lately, `None` if there is no trace of it.
    pub fn len_of(&self, address: usize) -> Option<usize> {
        let _guard = self.lock();
        let slot = find(self.slots(), address)?;
        (address != 0 && slot.address.load(Relaxed) == address).then(|| slot.len.load(Relaxed))
    }

    /// Visits every block, in no order. `visit` must not allocate.
    pub fn for_each(&self, visit: impl FnMut(Range<usize>)) {
        let _guard = self.lock();
        blocks(self.slots()).for_each(visit);
    }

    pub fn before_fork(&self) {
        self.forking.store(process::id(), Release);
    }

    pub fn after_fork_in_parent(&self) {
        self.forking.store(0, Release);
    }

    /// # Safety
    /// The caller is the only thread of a new child.
    pub unsafe fn after_fork_in_child(&self) {
        if self.forking.swap(0, Relaxed) != 0 && self.lock.is_locked() {
            // SAFETY: the holder did not come along, and left the table whole.
            unsafe { self.lock.force_unlock() };
        }
    }

    fn lock(&self) -> impl Drop {
        let parent = self.forking.load(Relaxed);
        if parent != 0 && parent != process::id() {
            // SAFETY: this is a new child, in a handler that runs before ours.
            unsafe { self.after_fork_in_child() };
        }
        self.lock.lock()
    }

    fn slots(&self) -> &[Slot] {
        match self.table.load(Relaxed) {
            0 => &[],
            // SAFETY: `make_room` mapped that many, and the lock, which every caller holds, keeps them.
            table => unsafe { std::slice::from_raw_parts((table & !63) as *const Slot, 1 << (table & 63)) },
        }
    }

    fn record(&self, address: usize, len: usize) {
        self.live.fetch_add(1, Relaxed);
        if let Some(slot) = find(self.slots(), address) {
            self.occupied.fetch_add(usize::from(slot.address.load(Relaxed) == 0), Relaxed);
            slot.address.store(address, Release);
            slot.len.store(len, Release);
        }
    }

    fn forget(&self, address: usize) -> Option<usize> {
        let len = find(self.slots(), address)?.len.swap(0, Release);
        self.live.fetch_sub(usize::from(len != 0), Relaxed);
        (len != 0).then_some(len)
    }

    /// Makes sure that the table is at most half full, by moving the live blocks to a new one.
    fn make_room(&self) -> Option<()> {
        let old = self.slots();
        if 2 * self.occupied.load(Relaxed) < old.len() {
            return Some(());
        }
        let count = (4 * self.count()).next_power_of_two().max(PAGE / size_of::<Slot>());
        let address = memory::map(count * size_of::<Slot>())?;
        // SAFETY: we have just mapped that many, and zero is an empty slot.
        let new = unsafe { std::slice::from_raw_parts(address as *const Slot, count) };
        for block in blocks(old) {
            let slot = find(new, block.start)?;
            slot.address.store(block.start, Relaxed);
            slot.len.store(block.len(), Relaxed);
        }
        self.table.store(address | count.ilog2() as usize, Release);
        self.occupied.store(self.count(), Release);
        // SAFETY: nothing points to the old table now.
        unsafe { memory::unmap(old.as_ptr() as usize, size_of_val(old)) };
        Some(())
    }
}

impl Drop for Mappings {
    fn drop(&mut self) {
        let slots = self.slots();
        for block in blocks(slots) {
            // SAFETY: blocks end with their arena.
            unsafe { memory::unmap(block.start, block.len()) };
        }
        // SAFETY: the table is ours.
        unsafe { memory::unmap(slots.as_ptr() as usize, size_of_val(slots)) };
    }
}

fn round(size: usize, usage: Usage) -> Option<usize> {
    let unit = if usage == Usage::Dense { HUGE_PAGE } else { PAGE };
    size.max(1).checked_next_multiple_of(unit).filter(|&len| len <= isize::MAX as usize)
}

/// The slot that has `address`, or the empty one where it belongs.
fn find(slots: &[Slot], address: usize) -> Option<&Slot> {
    let first = hash::mix(address / PAGE) >> 32;
    (first..first + slots.len())
        .map(|index| &slots[index & (slots.len() - 1)])
        .find(|slot| [0, address].contains(&slot.address.load(Relaxed)))
}

fn blocks(slots: &[Slot]) -> impl Iterator<Item = Range<usize>> {
    let block = |slot: &Slot| slot.address.load(Relaxed)..slot.address.load(Relaxed) + slot.len.load(Relaxed);
    slots.iter().map(block).filter(|block| !block.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_exactly_the_live_blocks_through_growth_and_moves() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mappings, quota) = (Mappings::new(), Quota::new());
        let mut live: Vec<Range<usize>> = Vec::new();
        for _ in 0..3000 {
            let len = rng.usize(1..9) * PAGE;
            if live.is_empty() || rng.bool() {
                live.push(mappings.allocate(&quota, len, 4 * PAGE, Usage::Sparse).unwrap());
                assert_eq!(live[live.len() - 1].start % (4 * PAGE), 0);
                continue;
            }
            let block = live.swap_remove(rng.usize(..live.len()));
            assert_eq!(mappings.len_of(block.start), Some(block.len()));
            // SAFETY: the test never touches the blocks.
            unsafe {
                if rng.bool() {
                    assert_eq!(mappings.free(&quota, block.start), Some(block.len()));
                    assert_eq!(
                        (mappings.len_of(block.start), mappings.free(&quota, block.start)),
                        (Some(0), None)
                    );
                } else {
                    let start = mappings.resize(&quota, block.start, len, Usage::Sparse).unwrap();
                    live.push(start..start + len);
                }
            }
        }
        let mut listed = Vec::new();
        mappings.for_each(|block| listed.push(block));
        listed.sort_by_key(|block| block.start);
        live.sort_by_key(|block| block.start);
        assert_eq!(listed, live);
        assert_eq!(quota.used(), live.iter().map(Range::len).sum());
    }
}
