//! An owner: the spans of one thread at a time, and what that thread does with them with no lock.

use super::bitmap::{OwnerId, Tag};
use super::cursor::Cursor;
use super::lists::Lists;
use super::span::Span;
use super::stacks::Stacks;
use crate::arena::{Bin, Block};
use crate::os::Lock;
use crate::strategy::BINS;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// One mapping, touched only where it is used. All zero but for `id` is a new one.
#[repr(C)]
pub struct Owner {
    /// Only for the thread that holds the owner.
    pub(super) cursors: [Cursor; BINS],
    pub(super) stacks: Stacks,
    pub id: OwnerId,
    /// No bin from here up has had a span or a stack.
    pub(super) bins: AtomicUsize,
    /// The count of sweeps when its thread last ticked.
    pub seen: AtomicUsize,
    /// The bytes of the spans that are on its lists, and so have room. It changes under the lock.
    pub listed: AtomicUsize,
    /// The bytes of the spans that are kept empty. It changes under the lock.
    pub(super) empty: AtomicUsize,
    /// How many are being purged, and so are on no list.
    pub purging: AtomicUsize,
    pub(super) lists: Lock<Lists>,
}

/// What is left of a `free` for the slow path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Errand {
    /// The block is free, and its span needs a look.
    Review,
    /// The block is still live: its stack was full.
    Spill,
}

/// A block as a stack holds it: its address, so that `malloc` has that at once, and the place of its own bit.
#[inline(always)]
pub(super) fn to_entry(span: Span, index: usize, address: usize) -> [usize; 2] {
    [address, 8 * span.own_bitmap() + index]
}

/// The unsafe methods are for the thread that holds the owner, and for bins below [`BINS`]. Any thread may call them
/// on an owner that no thread ever holds, since it has no cursor or stack in use.
impl Owner {
    /// About what one that is in use has touched of itself.
    pub const USUALLY_RESIDENT: usize = 16 << 10;

    #[inline(always)]
    pub(super) unsafe fn cursor(&self, bin: Bin) -> &Cursor {
        // SAFETY: the bin is in range.
        unsafe { self.cursors.get_unchecked(usize::from(bin)) }
    }

    /// Takes a block from the word that the cursor is at.
    #[inline(always)]
    pub unsafe fn take(&self, bin: Bin) -> Option<Block> {
        // SAFETY: the cursor is this thread's.
        unsafe { self.cursor(bin) }.take()
    }

    /// Takes a block from another word of the current span.
    #[inline(always)]
    pub unsafe fn advance(&self, bin: Bin) -> Option<Block> {
        // SAFETY: the cursor is this thread's.
        unsafe { self.cursor(bin) }.advance()
    }

    /// Takes the block that was freed last.
    #[inline(always)]
    pub unsafe fn pop(&self, bin: Bin) -> Option<Block> {
        // SAFETY: a stack holds what `to_entry` made of free blocks. Their own bits change only with their stack.
        unsafe {
            self.stacks.pop(bin, |[address, bit]| {
                let word: &AtomicU64 = &*std::ptr::with_exposed_provenance(bit / 64 * 8);
                word.store(word.load(Relaxed) & !(1 << (bit % 64)), Relaxed);
                Block::at(address)
            })
        }
    }

    /// Takes a block from wherever that needs no lock.
    #[inline(always)]
    pub unsafe fn take_any(&self, bin: Bin) -> Option<Block> {
        // SAFETY: the promise is the same.
        unsafe {
            let has_span = || self.cursor(bin).span().is_some();
            self.take(bin).or_else(|| if has_span() { self.advance(bin) } else { self.pop(bin) })
        }
    }

    /// Frees the live block with this index and address, in one of its stacked spans of this bin.
    #[inline(always)]
    pub unsafe fn push(&self, bin: Bin, span: Span, index: usize, address: usize) -> Option<Errand> {
        // SAFETY: the stack is this thread's, and the bin and the index are a span's and a block's.
        let pushed = unsafe {
            self.stacks.push(bin, || {
                span.word(index).flip_own(1 << (index % 64));
                to_entry(span, index, address)
            })
        };
        pushed.is_none().then_some(Errand::Spill)
    }

    /// The bins that it has used are among these.
    pub fn bins(&self) -> std::ops::Range<Bin> {
        1..self.bins.load(Relaxed) as Bin
    }

    #[inline]
    pub fn empty(&self) -> usize {
        self.empty.load(Relaxed)
    }

    pub fn is_locked(&self) -> bool {
        self.lists.is_locked()
    }
}

impl Span {
    /// Frees a block that neither [`Self::put_own`] nor a stack takes, with no lock.
    ///
    /// # Safety
    /// The block is live, and nobody uses it again. If `own` is an owner's tag, the caller holds that owner.
    #[inline(always)]
    pub unsafe fn put(self, index: usize, own: Tag) -> Option<Errand> {
        // SAFETY: the index is that of a block.
        let (word, bit, tag) = (unsafe { self.word(index) }, 1 << (index % 64), self.tag());
        let is_own = tag.owner() == own.owner() && !tag.is_stacked();
        if is_own { word.put_own(bit) } else { word.put_shared(bit) }.then_some(Errand::Review)
    }
}
