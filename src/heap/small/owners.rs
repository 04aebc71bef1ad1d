//! All the owners of a heap. Nothing here takes a lock.
//!
//! An owner outlives its thread, with its spans, and the next thread takes it over.

use super::bitmap::OwnerId;
use super::owner::Owner;
use super::vacancies::Vacancies;
use crate::os::memory;
use crate::strategy::BINS;
use crate::tuning::MOST_OWNERS;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU16, AtomicUsize};

/// It serves, under its lock, the threads that hold no owner. So quiet ones do not each keep a span of every size.
pub const COMMON: OwnerId = 1;
/// It has the blocks that a profile has sampled. No thread holds it, so `free` notices them for nothing.
pub const SAMPLED: OwnerId = 2;
/// Threads hold those from here up.
pub const FIRST_HELD: usize = SAMPLED as usize + 1;

#[repr(C)]
pub struct Owners {
    /// Their addresses, by number.
    pub(crate) table: [AtomicUsize; FIRST_HELD + MOST_OWNERS],
    /// For each bin, an owner that had many spans with room when it last listed one; or zero.
    pub(super) lenders: [AtomicU16; BINS],
    pub(crate) vacancies: Vacancies,
}

impl Owners {
    pub const fn new() -> Self {
        // SAFETY: integers.
        unsafe { std::mem::zeroed() }
    }

    #[inline]
    pub fn get(&self, id: OwnerId) -> Option<&Owner> {
        let address = self.table.get(usize::from(id))?.load(Acquire);
        // SAFETY: an owner is whole before it is entered, and lasts as long as we do.
        unsafe { std::ptr::with_exposed_provenance::<Owner>(address).as_ref() }
    }

    #[inline]
    pub fn get_or_make(&self, id: OwnerId) -> Option<&Owner> {
        self.get(id).or_else(|| self.make(id))
    }

    #[cold]
    fn make(&self, id: OwnerId) -> Option<&Owner> {
        let address = memory::map(size_of::<Owner>())?;
        // Many that lie side by side could make up a huge page.
        if usize::from(id) > FIRST_HELD + 1 {
            memory::advise_huge(address, size_of::<Owner>(), false);
        }
        // SAFETY: we have just mapped it, and nobody else knows of it unless the exchange succeeds.
        unsafe {
            (*std::ptr::with_exposed_provenance_mut::<Owner>(address)).id = id;
            // The cursors are read before they are written, which would fault twice.
            std::ptr::with_exposed_provenance_mut::<u8>(address).write_volatile(0);
            if self.table[usize::from(id)].compare_exchange(0, address, AcqRel, Acquire).is_err() {
                memory::unmap(address, size_of::<Owner>());
            }
        }
        self.get(id)
    }

    /// Every owner's number is below this.
    pub fn end(&self) -> usize {
        FIRST_HELD + self.vacancies.made.load(Relaxed)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Owner> {
        (1..self.end()).filter_map(|id| self.get(id as OwnerId))
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.vacancies.held()
    }

    /// Has the caller hold an owner that is vacant, or else a new one while there are fewer than `most`.
    pub fn hold_any(&self, most: usize) -> Option<&Owner> {
        let id = (FIRST_HELD + self.vacancies.hold_any(most)?) as OwnerId;
        self.get_or_make(id).or_else(|| {
            self.vacate(id);
            None
        })
    }

    /// Has the caller hold this one, if it is vacant.
    pub fn hold(&self, id: OwnerId) -> bool {
        usize::from(id).checked_sub(FIRST_HELD).is_some_and(|index| self.vacancies.hold(index))
    }

    pub fn is_held(&self, id: OwnerId) -> bool {
        usize::from(id).checked_sub(FIRST_HELD).is_some_and(|index| !self.vacancies.is_vacant(index))
    }

    /// For the holder, which does not use the owner again.
    pub fn vacate(&self, id: OwnerId) {
        self.vacancies.vacate(usize::from(id) - FIRST_HELD);
    }

    /// For a new child of `fork`: all are vacant but those that its own thread has `kept`.
    pub fn vacate_all_but(&self, kept: impl Iterator<Item = OwnerId>) {
        self.vacancies.vacate_all();
        kept.for_each(|id| _ = self.hold(id));
    }
}

impl Drop for Owners {
    fn drop(&mut self) {
        for address in self.table.iter().map(|entry| entry.load(Relaxed)).filter(|&address| address != 0) {
            // SAFETY: we mapped it, and no thread uses a heap that is dropped.
            unsafe { memory::unmap(address, size_of::<Owner>()) };
        }
    }
}
