//! One span: where its blocks lie, and the fields of its record.

use super::bitmap::{Bitmaps, OwnerId, Tag, Word};
use crate::arena::{Bin, Block, Class, Entry, PageMap, Record, Run};
use crate::os::loads::{self, Settled};
use crate::os::{arch, memory};
use crate::strategy::{BINS, MAX_SPAN};
use crate::structures::bitset::words_of;
use std::mem::offset_of;
use std::ops::Range;
use std::ptr::{NonNull, with_exposed_provenance};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

/// Where a span is in its life. It changes under its owner's lock, but for the end of a purge. The first three are lists, in order of use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum State {
    Partial,
    /// It has no live block, and is kept for the next burst.
    Empty,
    /// A sweep has found it with room, and no block has been taken from it since. Its free pages may go back.
    Aged,
    /// It has too few free blocks to be worth using.
    Full,
    /// Its owner's cursor is in it.
    Current,
    /// A thread is giving its free pages back.
    Purging,
    /// That is done, and whoever next has the lock is to list it.
    Purged,
    /// Its bitmaps are being merged. Only a child of `fork` sees this.
    Merging,
}

impl State {
    #[inline]
    pub fn is_listed(self) -> bool {
        self as u8 <= Self::Aged as u8
    }
}

/// The address of a span's record. Records stay mapped, so this is safe to read while the heap lasts. It describes
/// the same span for as long as one of its blocks is live, or its owner's lock is held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Span(NonNull<Record>);

// SAFETY: a record is all atomics.
unsafe impl Send for Span {}

impl Span {
    #[inline(always)]
    pub fn of(record: &Record) -> Self {
        Self(NonNull::from_ref(record))
    }

    /// # Safety
    /// `address` is zero, or what [`Self::address`] gave for a span of a heap that still exists.
    #[inline(always)]
    pub unsafe fn at(address: usize) -> Option<Self> {
        NonNull::new(with_exposed_provenance::<Record>(address).cast_mut()).map(Self)
    }

    /// The span that has a block starting in the granule of `address`.
    #[inline(always)]
    pub fn around(map: &PageMap, address: usize) -> Option<Self> {
        map.record(address).map(Self::of)
    }

    /// Cuts `run` into free blocks from `lead` bytes on, and enters them in the page map.
    ///
    /// # Safety
    /// The run is the caller's, and has the class's length. The caller holds the lock of the owner in `tag`.
    pub unsafe fn create(map: &PageMap, run: Run, class: Class, lead: usize, tag: Tag) -> Self {
        let (addresses, words) = (map.space.addresses(run.start), class.capacity().div_ceil(64));
        // SAFETY: the table has a place for the record of every run, and none at null.
        let span = unsafe { Self::at(addresses.record(run)).unwrap_unchecked() };
        let (record, shared) = (span.record(), addresses.shared_bitmap(run, words) - span.own_bitmap());
        record.tag.store(Tag::NONE.0, Relaxed);
        record.first.store(addresses.address(run.start) + lead, Relaxed);
        record.magic.store(class.magic(), Relaxed);
        record.limit.store(class.limit(), Relaxed);
        record.bin.store(class.bin, Relaxed);
        record.sixteenths.store((class.size() / 16) as u16, Relaxed);
        record.capacity.store(class.capacity() as u16, Relaxed);
        record.shared.store((shared / 8) as u16, Relaxed);
        record.purged_kib.store(0, Relaxed);
        record.untouched.store(u8::MAX, Relaxed);
        span.set_state(State::Full);
        for word in span.bitmaps().words() {
            word.own.store(if tag.is_stacked() { 0 } else { word.all() }, Relaxed);
            // A shared bitmap that lies apart is left clear by the span before.
            if tag.is_stacked() || shared == 8 * words {
                word.shared.store(if tag.is_stacked() { word.all() } else { 0 }, Relaxed);
            }
        }
        const { assert!(BINS <= 1 << Entry::BIN_BITS) };
        map.announce(span.starts(), Some(record));
        record.tag.store(tag.0, Release);
        span
    }

    /// Takes an empty span out of the page map. The caller holds its owner's lock.
    pub fn retire(self, map: &PageMap) {
        if Tag(self.record().tag.swap(Tag::NONE.0, SeqCst)).is_shared() {
            self.bitmaps().shared.iter().for_each(|word| word.store(0, Relaxed));
        }
        map.announce(self.starts(), None);
    }

    #[inline(always)]
    pub fn record<'a>(self) -> &'a Record {
        // SAFETY: records stay mapped.
        unsafe { self.0.as_ref() }
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0.addr().get()
    }

    #[inline(always)]
    pub fn own_bitmap(self) -> usize {
        self.address() + size_of::<Record>()
    }

    /// A field of the span's shape.
    #[inline(always)]
    fn shape<T: Settled>(self, field: impl FnOnce(&Record) -> &T) -> T::Value {
        // SAFETY: the shape changes only once the span has gone. A caller that relies on it has a live block
        // there, or the lock. A search for the block around an address checks what it finds.
        unsafe { field(self.record()).settled() }
    }

    /// Only for a span that cannot go meanwhile.
    #[inline(always)]
    pub fn bitmaps<'a>(self) -> Bitmaps<'a> {
        let (record, capacity) = (self.record(), self.capacity());
        let shared = self.own_bitmap() + 8 * usize::from(self.shape(|record| &record.shared));
        // SAFETY: `create` has put both within the table, which stays mapped.
        let [own, shared] = [self.own_bitmap(), shared].map(|start| unsafe {
            std::slice::from_raw_parts(with_exposed_provenance(start), capacity.div_ceil(64))
        });
        Bitmaps { tag: &record.tag, own, shared, capacity }
    }

    /// # Safety
    /// The span has a block with this index.
    #[inline(always)]
    pub unsafe fn word<'a>(self, index: usize) -> Word<'a> {
        let (record, own) = (self.record(), self.own_bitmap() + index / 64 * 8);
        let shared = own + 8 * usize::from(self.shape(|record| &record.shared));
        // SAFETY: each bitmap has a bit for each block.
        let [own, shared] = [own, shared].map(|word| unsafe { &*with_exposed_provenance(word) });
        Word { tag: &record.tag, own, shared, blocks: self.capacity() - index / 64 * 64 }
    }

    /// # Safety
    /// The span has a block with this index.
    #[inline(always)]
    pub unsafe fn is_free(self, index: usize) -> bool {
        // SAFETY: the promise is the same.
        unsafe { self.word(index) }.free() >> (index % 64) & 1 == 1
    }

    #[inline(always)]
    pub fn tag(self) -> Tag {
        // SAFETY: `tag` has that type.
        Tag(unsafe { loads::load_field::<_, { offset_of!(Record, tag) }>(self.record()) })
    }

    #[inline(always)]
    pub fn owner(self) -> OwnerId {
        self.tag().owner()
    }

    #[inline(always)]
    pub fn bin(self) -> Bin {
        self.shape(|record| &record.bin)
    }

    /// What a program may use of a block.
    #[inline(always)]
    pub fn usable(self) -> usize {
        Class::usable(self.block_size())
    }

    /// The distance between blocks.
    #[inline(always)]
    pub fn block_size(self) -> usize {
        usize::from(self.shape(|record| &record.sixteenths)) * 16
    }

    #[inline(always)]
    pub fn capacity(self) -> usize {
        self.shape(|record| &record.capacity).into()
    }

    #[inline(always)]
    pub fn first(self) -> usize {
        self.shape(|record| &record.first)
    }

    /// From the start of its first block to just past the start of its last.
    fn starts(self) -> Range<usize> {
        self.first()..self.first() + (self.capacity() - 1) * self.block_size() + 1
    }

    /// Its addresses: the granules that its blocks touch. For a span that has gone they may be any.
    #[inline]
    pub fn range(self, map: &PageMap) -> Range<usize> {
        let (mask, end) =
            ((1 << map.granule_shift()) - 1, self.first().wrapping_add(self.capacity() * self.block_size()));
        self.first() & !mask..end.wrapping_add(mask) & !mask
    }

    #[inline]
    pub fn run(self, map: &PageMap) -> Run {
        let range = self.range(map);
        Run { start: map.space.offset(range.start), len: range.len() }
    }

    /// # Safety
    /// The span has a block with this index.
    #[inline(always)]
    pub unsafe fn block(self, index: usize) -> Block {
        // SAFETY: the span is cut into blocks of this size.
        unsafe { Block::at(self.first() + index * self.block_size()) }
    }

    /// The index of the block that starts at `address`, which lies in one of the span's granules.
    #[inline(always)]
    pub fn index_of(self, address: usize) -> Option<usize> {
        self.index_by(
            address.wrapping_sub(self.first()).wrapping_mul(self.shape(|record| &record.magic) as usize),
        )
    }

    /// The same from the address's [product](Class).
    #[inline(always)]
    pub fn index_by(self, product: usize) -> Option<usize> {
        ((product as u32) < self.shape(|record| &record.limit)).then_some(product >> 32)
    }

    /// The same, if the block is live beyond doubt.
    #[inline(always)]
    pub fn live_index(self, address: usize) -> Option<usize> {
        // SAFETY: the index is that of a block.
        self.index_of(address).filter(|&index| !unsafe { self.is_free(index) })
    }

    /// Frees the block with this [product](Class) if it is live. Returns whether the span then needs a look under its lock.
    ///
    /// # Safety
    /// The span's tag was the calling thread's, and nobody uses the block again.
    #[inline(always)]
    pub unsafe fn put_own(self, product: usize) -> Option<bool> {
        const FIELDS: [usize; 2] = [size_of::<Record>(), offset_of!(Record, until)];
        let index = self.index_by(product)?;
        // SAFETY: the own bitmap follows the record, and the index is that of a block.
        unsafe { arch::set_bit_and_count::<{ FIELDS[0] }, { FIELDS[1] }>(self.address(), index) }
    }

    #[inline]
    pub fn state(self) -> State {
        use State::*;
        let state = usize::from(self.record().state.load(Acquire));
        *[Partial, Empty, Aged, Full, Current, Purging, Purged].get(state).unwrap_or(&Merging)
    }

    #[inline]
    pub fn set_state(self, state: State) {
        self.record().state.store(state as u8, Release);
    }

    /// The bytes between its blocks that have gone back to the kernel.
    #[inline]
    pub fn purged(self) -> usize {
        usize::from(self.record().purged_kib.load(Relaxed)) << 10
    }

    #[inline]
    pub fn set_purged(self, len: usize) {
        self.record().purged_kib.store((len >> 10) as u16, Relaxed);
    }

    /// The whole kernel pages in which every block is spare: bit `i` for the `i`th of `pages`.
    pub fn spare_pages(self, pages: Range<usize>) -> u64 {
        const _: () = assert!(MAX_SPAN <= 64 * 4096);
        let page = memory::page_size();
        let index = |at: usize| at.saturating_sub(self.first()) / self.block_size();
        let is_spare = |at: usize| {
            let blocks = index(at).min(self.capacity())..(index(at + page - 1) + 1).min(self.capacity());
            // SAFETY: the words are those of blocks.
            words_of(blocks).all(|(word, bits)| unsafe { self.word(64 * word) }.spare() & bits == bits)
        };
        pages.step_by(page).enumerate().fold(0, |spare, (bit, at)| spare | u64::from(is_spare(at)) << bit)
    }
}
