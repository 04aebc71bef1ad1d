//! The page map: from an address to what lies there, with no lock.
//!
//! It has one entry for each granule of the arena. An entry is written by whoever owns the granule,
//! before any block in it is handed out, so the thread that frees a block always sees it. Later, only
//! more blocks are announced, or the span moves to another bin of the same size.

use super::PAGE;
use crate::os::loads::{self, Settled};
use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

/// The number of a size of small block. Bin 0 stands for "none".
pub type Bin = u16;

/// Small blocks of one size that lie side by side in a *span*.
///
/// Testing whether an offset is that of a block would take a division. Instead we multiply by
/// `magic = 2^32 / size + 1`, modulo 2^32. Block `i` gives `i * excess`, where `excess` is the little by
/// which `size * magic` passes 2^32, and any other offset gives at least `magic`. So one comparison
/// says both "this is the start of a block" and "it is among the first `n`".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class {
    pub bin: Bin,
    size: u32,
    magic: u32,
    capacity: u32,
}

impl Class {
    pub const NONE: Self = Self { bin: 0, size: 0, magic: 0, capacity: 0 };

    /// Spans of `capacity` blocks of `size` bytes, a multiple of 16.
    pub const fn new(bin: Bin, size: usize, capacity: usize) -> Self {
        let magic = ((1 << 32) / size + 1) as u32;
        Self { bin, size: size as u32, magic, capacity: capacity as u32 }
    }

    /// Whether the products of blocks all stay below those of other offsets.
    pub const fn is_exact(&self) -> bool {
        (self.capacity as u64 * self.excess() as u64) < self.magic as u64
    }

    const fn excess(&self) -> u32 {
        self.size.wrapping_mul(self.magic)
    }

    #[inline]
    pub const fn size(&self) -> usize {
        self.size as usize
    }

    #[inline]
    pub const fn capacity(&self) -> usize {
        self.capacity as usize
    }

    /// The index of the block at `offset` in its span.
    #[inline]
    pub fn index(&self, offset: usize) -> usize {
        (offset * self.magic as usize) >> 32
    }
}

/// What a granule holds. All zero means that no block starts in it.
#[repr(C, align(16))]
pub struct Entry {
    /// What turns an address into its offset in the span, when added to its low half.
    to_offset: AtomicU32,
    /// In a span, [`Class::magic`]. For a large block, its length in granules.
    magic: AtomicU32,
    /// The product of the first block that has never been handed out; zero if this is no span.
    limit: AtomicU32,
    bin: AtomicU16,
    sixteenths: AtomicU16,
}

impl Entry {
    /// Whether `address`, in this granule, is the start of a small block that is live or has its mark.
    #[inline(always)]
    pub fn starts_small_block(&self, address: usize) -> bool {
        // SAFETY: only `limit` and `bin` change while the granule has a block that is lent.
        let (to_offset, magic) = unsafe { (self.to_offset.settled(), self.magic.settled()) };
        (address as u32).wrapping_add(to_offset).wrapping_mul(magic) < self.limit.load(Relaxed)
    }

    #[inline(always)]
    pub fn bin(&self) -> Bin {
        // SAFETY: `bin` has that type.
        unsafe { loads::load_field::<_, { offset_of!(Self, bin) }>(self) }
    }

    #[inline(always)]
    pub fn block_size(&self) -> usize {
        // SAFETY: as in `starts_small_block`.
        usize::from(unsafe { self.sixteenths.settled() }) * 16
    }

    /// The start of the span, given an address in this granule.
    #[inline(always)]
    pub fn span_start(&self, address: usize) -> usize {
        address - (address as u32).wrapping_add(self.to_offset.load(Relaxed)) as usize
    }

    fn set(&self, start: usize, magic: u32, limit: u32, bin: Bin, size: u32) {
        self.to_offset.store((start as u32).wrapping_neg(), Relaxed);
        self.magic.store(magic, Relaxed);
        self.limit.store(limit, Relaxed);
        self.bin.store(bin, Relaxed);
        self.sixteenths.store((size / 16) as u16, Relaxed);
    }
}

/// What the map knows to start in a granule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenant {
    Span { start: usize, bin: Bin, block_size: usize },
    Large { start: usize, len: usize },
}

pub struct PageMap {
    base: AtomicUsize,
    /// `len`, or zero to send every `free` down the slow path.
    fast_len: AtomicUsize,
    /// `fast_len` if a granule is a page, and otherwise zero. A shift by a constant takes 5% off a tight loop.
    paged_len: AtomicUsize,
    entries: AtomicUsize,
    granule_shift: AtomicU32,
    len: AtomicUsize,
}

impl PageMap {
    pub(super) const fn new() -> Self {
        Self {
            base: AtomicUsize::new(0),
            fast_len: AtomicUsize::new(0),
            paged_len: AtomicUsize::new(0),
            entries: AtomicUsize::new(0),
            granule_shift: AtomicU32::new(0),
            len: AtomicUsize::new(0),
        }
    }

    pub(super) fn set_granule_shift(&self, shift: u32) {
        self.granule_shift.store(shift, Relaxed);
    }

    /// Announces that the entries for `len` bytes from `base` are mapped at `entries`.
    pub(super) fn cover(&self, base: usize, len: usize, entries: usize, fast: bool) {
        if self.len.load(Relaxed) == 0 {
            self.base.store(base, Relaxed);
            self.entries.store(entries, Relaxed);
        }
        self.len.store(len, Release);
        self.fast_len.store(if fast { len } else { 0 }, Release);
        self.paged_len.store(if fast && 1 << self.granule_shift() == PAGE { len } else { 0 }, Release);
    }

    #[inline(always)]
    pub fn base(&self) -> usize {
        self.base.load(Relaxed)
    }

    /// Where the first entry lies.
    #[inline]
    pub(super) fn address(&self) -> usize {
        self.entries.load(Relaxed)
    }

    /// The addresses that the map covers.
    pub fn addresses(&self) -> Range<usize> {
        let len = self.len.load(Acquire);
        self.base()..self.base() + len
    }

    #[inline(always)]
    pub fn granule_shift(&self) -> u32 {
        self.granule_shift.load(Relaxed)
    }

    /// As [`Self::entry`], but finds nothing in an arena that checks all writes.
    #[inline(always)]
    pub fn fast_entry(&self, address: usize) -> Option<&Entry> {
        let paged_len = self.paged_len.load(Acquire);
        let offset = self.offset(address);
        if offset < paged_len {
            // SAFETY: the offset is within a length that `cover` announced.
            return Some(unsafe { self.entry_at(offset >> PAGE.ilog2()) });
        }
        std::hint::cold_path();
        self.entry_within(self.fast_len.load(Acquire), address)
    }

    /// The entry for any address, if it is in the arena.
    #[inline(always)]
    pub fn entry(&self, address: usize) -> Option<&Entry> {
        self.entry_within(self.len.load(Acquire), address)
    }

    #[inline(always)]
    fn entry_within(&self, len: usize, address: usize) -> Option<&Entry> {
        let offset = self.offset(address);
        // SAFETY: the offset is within a length that `cover` announced.
        (offset < len).then(|| unsafe { self.entry_at(offset >> self.granule_shift()) })
    }

    #[inline(always)]
    fn offset(&self, address: usize) -> usize {
        // SAFETY: the base is written once, before the first block is handed out.
        address.wrapping_sub(unsafe { self.base.settled() })
    }

    /// # Safety
    /// `cover` has announced this granule.
    #[inline(always)]
    unsafe fn entry_at(&self, granule: usize) -> &Entry {
        // SAFETY: `cover` announces entries once they are mapped, never at null, and they stay there.
        unsafe {
            let entry = (self.entries.settled() + granule * size_of::<Entry>()) as *const Entry;
            std::hint::assert_unchecked(!entry.is_null());
            &*entry
        }
    }

    #[inline]
    fn entries(&self, addresses: Range<usize>) -> impl Iterator<Item = &Entry> {
        let shift = self.granule_shift();
        let granules = addresses.start >> shift..((addresses.end - 1) >> shift) + 1;
        granules.filter_map(move |granule| self.entry(granule << shift))
    }

    /// Announces `blocks` of the span at `start`, which follow those announced before.
    #[inline]
    pub fn publish_blocks(&self, start: usize, class: &Class, blocks: Range<usize>) {
        let limit = blocks.end as u32 * class.excess();
        for entry in
            self.entries(start + blocks.start * class.size()..start + (blocks.end - 1) * class.size() + 1)
        {
            // Not reading a new span's entry spares a page of the map its second fault.
            if blocks.start == 0 || entry.limit.load(Relaxed) == 0 {
                entry.set(start, class.magic, limit, class.bin, class.size);
            } else {
                entry.limit.store(limit, Relaxed);
            }
        }
    }

    /// Gives a span another bin of the same size. A `free` that runs meanwhile may see either.
    pub fn rename_span(&self, addresses: Range<usize>, bin: Bin) {
        self.entries(addresses)
            .filter(|entry| entry.bin() != 0)
            .for_each(|entry| entry.bin.store(bin, Relaxed));
    }

    /// Announces a large block, or its new length. Only its first granule gets an entry.
    pub fn publish_large(&self, start: usize, len: usize) {
        if let Some(entry) = self.entry(start) {
            entry.set(start, (len >> self.granule_shift()) as u32, 0, 0, 0);
        }
    }

    /// Takes a large block off the map. Of two threads that try at once, only one gets true.
    pub fn retire_large(&self, start: usize) -> bool {
        self.entry(start).is_some_and(|entry| entry.magic.swap(0, Relaxed) != 0)
    }

    /// Blanks the entries of a span.
    #[inline]
    pub fn retire_span(&self, addresses: Range<usize>) {
        self.entries(addresses).for_each(|entry| entry.set(0, 0, 0, 0, 0));
    }

    /// What the entry for `address` names. The later granules of a large block name nothing.
    #[inline]
    pub fn tenant(&self, address: usize) -> Option<Tenant> {
        let entry = self.entry(address)?;
        let (start, granules) = (entry.span_start(address), entry.magic.load(Relaxed) as usize);
        match entry.bin() {
            0 => (granules != 0).then(|| Tenant::Large { start, len: granules << self.granule_shift() }),
            bin => Some(Tenant::Span { start, bin, block_size: entry.block_size() }),
        }
    }
}

#[cfg(test)]
impl Class {
    /// Tries every offset of a span: exactly the starts of the announced blocks must pass.
    pub fn assert_finds_only_blocks(&self) {
        assert!(self.is_exact(), "{self:?}");
        for announced in [1, self.capacity] {
            for offset in 0..self.size * self.capacity + self.size.min(16 << 10) {
                let passes = offset.wrapping_mul(self.magic) < announced * self.excess();
                assert_eq!(
                    passes,
                    offset % self.size == 0 && offset / self.size < announced,
                    "{self:?} at {offset}"
                );
                assert!(!passes || self.index(offset as usize) == (offset / self.size) as usize);
            }
        }
    }
}
