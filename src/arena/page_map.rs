//! The page map: from an address to the span that lies there, with no lock.
//!
//! It has one entry for each granule of the arena. An entry is written under its shard's lock before any
//! block in it is handed out, so the thread that frees a block always sees it. Large blocks have no entry:
//! their chunk's header lists them, in far less memory.

use super::addresses::ENTRY_BYTES;
use super::class::{Bin, Class};
use super::mark::Marker;
use super::space::Space;
use super::units::{PAGE, ShardId};
use crate::os::loads::{self, Settled};
use std::mem::offset_of;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicUsize};

/// A span's shard and bin, in one number. Zero is no span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u16);

impl Tag {
    /// Every bin is below this, and a shard's tags start at a multiple of it.
    pub const BINS: usize = 512;

    #[inline(always)]
    pub fn new(shard: ShardId, bin: Bin) -> Self {
        Self(u16::from(shard) * Self::BINS as u16 + bin)
    }

    #[inline(always)]
    pub fn shard(self) -> ShardId {
        (self.0 / Self::BINS as u16) as ShardId
    }

    #[inline(always)]
    pub fn bin(self) -> Bin {
        self.0 % Self::BINS as u16
    }
}

/// What a granule holds. All zero means that no small block starts in it.
#[repr(C, align(16))]
pub struct Entry {
    /// What turns an address into its offset in the span, when added to its low half.
    to_offset: AtomicU32,
    magic: AtomicU32,
    /// The product of the first block that has never been handed out. It is zero while the span has holes,
    /// whose free blocks have lost their marks, so that `free` asks the span.
    limit: AtomicU32,
    tag: AtomicU16,
    sixteenths: AtomicU16,
}

const _: () = assert!(size_of::<Entry>() == ENTRY_BYTES);

impl Entry {
    /// Whether `address`, in this granule, is the start of a small block that is live or has its mark.
    #[inline(always)]
    pub fn starts_block(&self, address: usize) -> bool {
        // SAFETY: only `limit` and `tag` change while the granule has a block that is lent.
        let (to_offset, magic) = unsafe { (self.to_offset.settled(), self.magic.settled()) };
        (address as u32).wrapping_add(to_offset).wrapping_mul(magic) < self.limit.load(Relaxed)
    }

    #[inline(always)]
    pub fn tag(&self) -> Tag {
        // SAFETY: `tag` has that type.
        Tag(unsafe { loads::load_field::<_, { offset_of!(Self, tag) }>(self) })
    }

    #[inline(always)]
    pub fn block_size(&self) -> usize {
        usize::from(self.sixteenths.load(Relaxed)) * 16
    }

    /// The start of the span, given an address in this granule.
    #[inline(always)]
    pub fn span_start(&self, address: usize) -> usize {
        address.wrapping_sub((address as u32).wrapping_add(self.to_offset.load(Relaxed)) as usize)
    }

    /// Gives the span to another shard.
    pub fn move_to(&self, shard: ShardId) {
        if self.tag().0 != 0 {
            self.tag.store(Tag::new(shard, self.tag().bin()).0, Relaxed);
        }
    }

    #[inline]
    fn set(&self, start: usize, magic: u32, limit: u32, tag: Tag, size: usize) {
        self.to_offset.store((start as u32).wrapping_neg(), Relaxed);
        self.magic.store(magic, Relaxed);
        self.limit.store(limit, Relaxed);
        self.tag.store(tag.0, Relaxed);
        self.sixteenths.store((size / 16) as u16, Relaxed);
    }
}

/// All that `free` reads to find an entry lies on the first cache line, which is written only when the
/// tables grow.
#[repr(C, align(64))]
pub struct PageMap {
    /// The length of the window, or zero to send every `free` down the slow path.
    fast_len: AtomicUsize,
    /// The same if a granule is a page, and otherwise zero. A shift by a constant takes 5% off a tight loop.
    paged_len: AtomicUsize,
    /// Where the entry for address zero would be, if a granule is a page. It shortens the wait for an entry.
    paged_origin: AtomicUsize,
    secret: AtomicUsize,
    is_fast: AtomicBool,
    pub space: Space,
}

impl PageMap {
    pub(super) const fn new() -> Self {
        Self {
            fast_len: AtomicUsize::new(0),
            paged_len: AtomicUsize::new(0),
            paged_origin: AtomicUsize::new(0),
            secret: AtomicUsize::new(0),
            is_fast: AtomicBool::new(false),
            space: Space::new(),
        }
    }

    /// The secret's top bit keeps marks apart from pointers and zero.
    pub(super) fn draw_secret(&self) {
        self.secret.store(crate::os::process::random(0) | 1 << 63, Relaxed);
    }

    #[inline(always)]
    pub fn marker(&self) -> Marker {
        // SAFETY: the secret is drawn before the heap has any block.
        Marker(unsafe { self.secret.settled() })
    }

    /// Says whether [`Self::fast_entry`] is to find anything.
    pub fn set_fast(&self, is_fast: bool) {
        self.is_fast.store(is_fast, SeqCst);
        self.publish();
    }

    /// Brings the fast path up to date with the tables.
    pub(super) fn publish(&self) {
        let len = self.space.len.load(Acquire);
        if self.is_fast.load(SeqCst) && self.fast_len.load(Relaxed) < len {
            let pages = self.space.base() / PAGE;
            let origin = self.space.origin.load(Relaxed).wrapping_sub(pages * ENTRY_BYTES);
            let _ = self.paged_origin.compare_exchange(0, origin, SeqCst, SeqCst);
            self.fast_len.fetch_max(len, SeqCst);
            self.paged_len.fetch_max(if 1 << self.granule_shift() == PAGE { len } else { 0 }, SeqCst);
        }
        // Last, in case another thread has just closed it.
        if !self.is_fast.load(SeqCst) {
            [&self.fast_len, &self.paged_len].into_iter().for_each(|len| len.store(0, SeqCst));
        }
    }

    #[inline(always)]
    pub fn granule_shift(&self) -> usize {
        self.space.geometry[0].load(Relaxed)
    }

    /// As [`Self::entry`], but finds nothing in an annex, or while the fast path is closed.
    #[inline(always)]
    pub fn fast_entry(&self, address: usize) -> Option<&Entry> {
        let paged_len = self.paged_len.load(Acquire);
        if address.wrapping_sub(self.space.base()) < paged_len {
            let entry = self.paged_origin.load(Relaxed).wrapping_add(address / PAGE * ENTRY_BYTES);
            // SAFETY: the tables cover the address.
            return Some(unsafe { Self::entry_at(entry) });
        }
        crate::os::loads::cold_path();
        self.entry_within(self.fast_len.load(Acquire), address)
    }

    /// The entry for any address, if it is in the arena.
    #[inline(always)]
    pub fn entry(&self, address: usize) -> Option<&Entry> {
        match self.space.annex_holding(address) {
            // SAFETY: the annex's tables cover the address.
            Some(annex) => Some(unsafe { Self::entry_at(annex.addresses.entry(annex.offset_of(address)?)) }),
            None => self.entry_within(self.space.len.load(Acquire), address),
        }
    }

    #[inline(always)]
    fn entry_within(&self, len: usize, address: usize) -> Option<&Entry> {
        let offset = address.wrapping_sub(self.space.base());
        // SAFETY: the tables cover the offset.
        (offset < len).then(|| unsafe {
            Self::entry_at(self.space.origin.settled() + (offset >> self.granule_shift()) * ENTRY_BYTES)
        })
    }

    /// # Safety
    /// `address` is that of an entry which the tables cover.
    #[inline(always)]
    unsafe fn entry_at<'a>(address: usize) -> &'a Entry {
        // SAFETY: entries are mapped before they are announced, never at null, and they stay there.
        unsafe {
            let entry = address as *const Entry;
            std::hint::assert_unchecked(!entry.is_null());
            &*entry
        }
    }

    /// The entries of the granules in which `blocks` of the span at `start` begin.
    #[inline]
    fn for_entries(&self, start: usize, class: &Class, blocks: Range<usize>, mut visit: impl FnMut(&Entry)) {
        let granule = 1 << self.granule_shift();
        let (mut at, last) = (start + blocks.start * class.size(), start + (blocks.end - 1) * class.size());
        while at < (last | (granule - 1)) + 1 {
            self.entry(at).map(&mut visit);
            at += class.size().max(granule);
        }
    }

    /// Announces `blocks` of the span at `start`, which follow any that were announced before.
    #[inline]
    pub fn announce(&self, start: usize, shard: ShardId, class: &Class, blocks: Range<usize>) {
        let (limit, is_new) = (blocks.end as u32 * class.excess(), blocks.start == 0);
        self.for_entries(start, class, blocks, |entry| {
            // Not reading a new span's entry spares a page of the map its second fault.
            if is_new || entry.tag.load(Relaxed) == 0 {
                entry.set(start, class.magic, limit, Tag::new(shard, class.bin), class.size());
            } else {
                entry.limit.store(limit, Relaxed);
            }
        });
    }

    /// Hides the `announced` blocks of a span from the fast path, or shows them again.
    pub fn set_hidden(&self, start: usize, class: &Class, announced: usize, hidden: bool) {
        let limit = if hidden { 0 } else { announced as u32 * class.excess() };
        self.for_entries(start, class, 0..announced, |entry| {
            entry.limit.store(limit, std::sync::atomic::Ordering::Release)
        });
    }

    /// Whether a span at these addresses is hidden.
    pub fn has_holes(&self, addresses: Range<usize>) -> bool {
        let mut entries =
            addresses.step_by(1 << self.granule_shift()).filter_map(|address| self.entry(address));
        entries.any(|entry| entry.tag().0 != 0 && entry.limit.load(Relaxed) == 0)
    }

    /// Blanks the entries of a span.
    #[inline]
    pub fn retire(&self, start: usize, class: &Class, announced: usize) {
        self.for_entries(start, class, 0..announced, |entry| entry.set(0, 0, 0, Tag(0), 0));
    }
}
