//! The list of blocks that have a mapping of their own.
//!
//! It is a series of hash tables that takes no lock. A block goes into the first table that has room near
//! its hash. Each change takes effect with one store, so a child of `fork` finds the list whole.

use crate::os::hash;
use crate::os::segments::{LEVELS, Segments, Zeroable};
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

/// How many slots of each table a block may take.
const NEAR: usize = 8;
/// The length in a slot that is being filled or changed.
pub const RESERVED: usize = 1;

/// A slot keeps its address when the block is freed, so that a second free can be named as one.
#[repr(C)]
pub struct Slot {
    address: AtomicUsize,
    /// Zero once freed.
    len: AtomicUsize,
}

// SAFETY: two integers.
unsafe impl Zeroable for Slot {}

impl Slot {
    /// The length is read first: it is stored last, so the address is then that block's or a later one's.
    fn read(&self) -> (usize, usize) {
        let len = self.len.load(Acquire);
        (self.address.load(Acquire), len)
    }
}

#[repr(C)]
pub struct Mappings {
    pub(crate) slots: Segments<Slot>,
    count: AtomicUsize,
    bytes: AtomicUsize,
    /// 1 once a block has had to lie far from its hash.
    misplaced: AtomicUsize,
}

fn near(table: &[Slot], address: usize) -> impl Iterator<Item = &Slot> {
    let first = hash::mix(address >> 12) >> 32;
    (first..first + NEAR).map(|index| &table[index & (table.len() - 1)])
}

impl Mappings {
    pub(super) const fn new() -> Self {
        Self {
            slots: Segments::new(),
            count: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            misplaced: AtomicUsize::new(0),
        }
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn slots_for(&self, address: usize) -> impl Iterator<Item = &Slot> {
        let everywhere = self.slots.segments().take(LEVELS * self.misplaced.load(Acquire)).flatten();
        self.slots.segments().flat_map(move |table| near(table, address)).chain(everywhere)
    }

    /// Lists a block. Fails if there is no memory for that.
    #[must_use]
    pub fn insert(&self, block: Range<usize>) -> Option<()> {
        let reserve = |slot: &&Slot| {
            slot.len.load(Relaxed) == 0 && slot.len.compare_exchange(0, RESERVED, AcqRel, Relaxed).is_ok()
        };
        let slot = (0..LEVELS)
            .map_while(|level| self.slots.grow(level))
            .find_map(|table| near(table, block.start).find(reserve))?;
        slot.address.store(block.start, Release);
        slot.len.store(block.len(), Release);
        self.count.fetch_add(1, Relaxed);
        self.bytes.fetch_add(block.len(), Relaxed);
        Some(())
    }

    /// Takes the block at `address` off the list, and returns its length. Of two threads, one gets it.
    pub fn remove(&self, address: usize) -> Option<usize> {
        self.exchange(address, 0).map(|(_, len)| len).inspect(|_| _ = self.count.fetch_sub(1, Relaxed))
    }

    fn exchange(&self, address: usize, new_len: usize) -> Option<(&Slot, usize)> {
        self.slots_for(address).find_map(|slot| {
            let (_, len) = Some(slot.read()).filter(|&(start, len)| start == address && len > RESERVED)?;
            slot.len.compare_exchange(len, new_len, AcqRel, Relaxed).ok()?;
            self.bytes.fetch_sub(len, Relaxed);
            Some((slot, len))
        })
    }

    /// Lets `change` move or resize the block at `address`, given its length. The block is off the list
    /// meanwhile, since another may get its address.
    ///
    /// A block that has moved must not fail to be listed. If it finds no slot near its new address, it keeps
    /// the old one, and from then on a search that finds nothing near looks everywhere.
    pub fn change(
        &self,
        address: usize,
        change: impl FnOnce(usize) -> Option<Range<usize>>,
    ) -> Option<Range<usize>> {
        let (slot, len) = self.exchange(address, RESERVED)?;
        let changed = change(len);
        let block = changed.clone().unwrap_or(address..address + len);
        if block.start != address {
            if self.insert(block.clone()).is_some() {
                slot.len.store(0, Release);
                self.count.fetch_sub(1, Relaxed);
                return changed;
            }
            self.misplaced.store(1, Release);
            slot.address.store(block.start, Release);
        }
        self.bytes.fetch_add(block.len(), Relaxed);
        slot.len.store(block.len(), Release);
        changed
    }

    /// The length of the block at `address`: zero if it was freed lately, `None` if there is no trace of it.
    pub fn len_of(&self, address: usize) -> Option<usize> {
        let traces =
            self.slots_for(address).map(Slot::read).filter(|&(start, _)| start == address && start != 0);
        traces.map(|(_, len)| if len > RESERVED { len } else { 0 }).max()
    }

    /// Every block, in no order.
    pub fn blocks(&self) -> impl Iterator<Item = Range<usize>> {
        let slots = self.slots.segments().flatten().map(Slot::read);
        slots.filter(|&(_, len)| len > RESERVED).map(|(start, len)| start..start + len)
    }
}
