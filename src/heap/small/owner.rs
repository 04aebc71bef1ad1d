//! An owner: the spans of one thread at a time, and what that thread does with them with no lock.

use super::bitmap::{OwnerId, Tag};
use super::cursor::Cursor;
use super::lists::Lists;
use super::span::Span;
use super::stacks::Stacks;
use crate::arena::{Bin, Block};
use crate::os::Lock;
use crate::strategy::BINS;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release};

/// One mapping, touched only where it is used. All zero but for `id` is a new one.
#[repr(C)]
pub struct Owner {
    /// Only for the thread that holds the owner.
    pub(super) cursors: [Cursor; BINS],
    pub(super) stacks: Stacks,
    pub id: OwnerId,
    /// No bin from here up has had a span.
    pub(super) bins: AtomicUsize,
    /// The bytes of the spans that have got room, less those used since. It only guides a choice.
    pub freed: AtomicUsize,
    /// The bytes of the dense spans that it has got lately. Its thread's tick moves them to its lists.
    pub grown: AtomicUsize,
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

/// A block as a stack holds it. The address of a record has 48 bits at most.
#[inline(always)]
pub(super) fn to_entry(span: Span, index: usize) -> u64 {
    (span.address() << 16 | index) as u64
}

/// # Safety
/// `entry` came from [`to_entry`].
#[inline(always)]
pub(super) unsafe fn from_entry(entry: u64) -> (Span, usize) {
    // SAFETY: it was made from a span.
    (unsafe { Span::at(entry as usize >> 16).unwrap_unchecked() }, usize::from(entry as u16))
}

/// Notes that a block has entered its owner's stack, or left it.
///
/// # Safety
/// The span has a block with this index, and the caller may use its stack.
#[inline(always)]
unsafe fn flip_stacked(span: Span, index: usize) {
    // SAFETY: the index is that of a block.
    let word = unsafe { span.own_word(index) };
    word.store(word.load(Relaxed) ^ 1 << (index % 64), Release);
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

    /// Takes a block from the rest of the cursor's span, or from the stack.
    #[inline(always)]
    pub unsafe fn take_further(&self, bin: Bin) -> Option<Block> {
        // SAFETY: the cursor and the stack are this thread's, and a stack holds entries of free blocks.
        unsafe {
            if let Some(span) = self.cursor(bin).span() {
                return self.cursor(bin).advance(span);
            }
            self.stacks.pop(bin, |entry| {
                let (span, index) = from_entry(entry);
                flip_stacked(span, index);
                span.block(index)
            })
        }
    }

    /// Keeps a live block of one of its stacked spans, unless the stack is full.
    #[inline(always)]
    pub(super) unsafe fn push(&self, span: Span, index: usize) -> bool {
        self.stacks.push(span.bin(), || {
            // SAFETY: the stack is this thread's.
            unsafe { flip_stacked(span, index) };
            to_entry(span, index)
        })
    }

    /// The bins that it has used are among these.
    pub fn bins(&self) -> std::ops::Range<Bin> {
        1..self.bins.load(Relaxed) as Bin
    }

    pub fn is_locked(&self) -> bool {
        self.lists.is_locked()
    }
}

impl Span {
    /// Frees a block of a span that [`Self::put_own`] does not take, with no lock.
    ///
    /// # Safety
    /// The block is live, and nobody uses it again. If `own` is an owner's tag, the caller holds the one that
    /// `owner` gives.
    #[inline(always)]
    pub unsafe fn put<'a>(self, index: usize, own: Tag, owner: impl FnOnce() -> &'a Owner) -> Option<Errand> {
        if self.tag().is_stacked_for(own) {
            // SAFETY: the span is of the caller's owner.
            return (!unsafe { owner().push(self, index) }).then_some(Errand::Spill);
        }
        self.bitmaps().put_shared(index / 64, 1 << (index % 64)).then_some(Errand::Review)
    }
}
