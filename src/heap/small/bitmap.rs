//! Which blocks of a span are free, and how threads change that with no lock.
//!
//! A span has two bitmaps, and a block is free if its two bits differ. Only the thread that holds the span's owner
//! writes the *own* bitmap, with plain stores. Any thread may flip a bit of the *shared* one, atomically. So
//! neither kind of thread ever has to stop the other, wherever it was preempted.
//!
//! | Own | Shared | In most spans | In a stacked span |
//! |---|---|---|---|
//! | 0 | 0 | Live | Live |
//! | 1 | 0 | Free | Free, and on its owner's stack |
//! | 0 | 1 | Freed by another thread | Free |
//! | 1 | 1 | Live: another thread has borrowed it | |
//!
//! Whoever frees a block changes its bit last. Until then the block is live, so the span cannot go.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU64};

/// The number of an owner, from 1.
pub type OwnerId = u16;

/// A span's owner and three flags. The fastest `free` is for a thread whose own tag is equal, so with no flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tag(pub u16);

impl Tag {
    /// Its owner reuses its blocks from a stack.
    const STACKED: u16 = 1;
    /// The shared bitmap may have a bit set. A stacked span always has this.
    const SHARED: u16 = 2;
    /// Its owner's lists know of the blocks that are free in that bitmap.
    const KNOWN: u16 = 4;
    /// That of a record which describes no span. No thread has it.
    pub const NONE: Self = Self(Self::SHARED);

    #[inline(always)]
    pub const fn of(owner: OwnerId) -> Self {
        Self(owner << 3)
    }

    #[inline]
    pub fn of_new_span(owner: OwnerId, is_stacked: bool) -> Self {
        Self(Self::of(owner).0 | if is_stacked { Self::STACKED | Self::SHARED | Self::KNOWN } else { 0 })
    }

    #[inline(always)]
    pub fn owner(self) -> OwnerId {
        self.0 >> 3
    }

    #[inline(always)]
    pub fn is_stacked(self) -> bool {
        self.0 & Self::STACKED != 0
    }

    #[inline(always)]
    pub fn is_shared(self) -> bool {
        self.0 & Self::SHARED != 0
    }

    /// Whether this is a stacked span's tag, and `own` that of the thread which holds its owner.
    #[inline(always)]
    pub fn is_stacked_for(self, own: Self) -> bool {
        self.0 | Self::KNOWN == Self::of_new_span(own.owner(), true).0
    }
}

/// How many of `blocks` must be free for them to be worth using again. Fewer would make changes of span frequent.
#[inline]
pub fn worth_using(blocks: usize) -> usize {
    blocks / 8 + 1
}

/// The bits of a word, which is mostly empty or full. Counting them takes a dozen instructions on plain x86-64.
#[inline]
pub fn free_count(bits: u64) -> usize {
    match bits {
        0 => 0,
        u64::MAX => 64,
        _ => bits.count_ones() as usize,
    }
}

#[derive(Clone, Copy)]
pub struct Bitmaps<'a> {
    pub tag: &'a AtomicU16,
    pub own: &'a [AtomicU64],
    pub shared: &'a [AtomicU64],
    pub capacity: usize,
}

impl Bitmaps<'_> {
    #[inline(always)]
    fn tag(&self) -> Tag {
        Tag(self.tag.load(SeqCst))
    }

    /// The bits of a word that stand for blocks.
    #[inline(always)]
    pub fn all_of(&self, word: usize) -> u64 {
        u64::MAX >> (64 * (word + 1)).saturating_sub(self.capacity)
    }

    /// The shared bitmap is not read without need: it may lie on a page that has never been touched.
    #[inline(always)]
    fn shared_word(&self, tag: Tag, word: usize) -> u64 {
        if tag.is_shared() { self.shared[word].load(SeqCst) } else { 0 }
    }

    /// During [`Self::merge`] a live block may seem free, so only the holder of the lock can be sure of a "yes".
    #[inline(always)]
    pub fn is_free(&self, index: usize) -> bool {
        let shared = self.shared_word(self.tag(), index / 64);
        (self.own[index / 64].load(Acquire) ^ shared) >> (index % 64) & 1 == 1
    }

    /// The blocks of a word that are free, and on no stack. For the holder of the lock they only ever become more,
    /// unless a cursor is in the span.
    #[inline]
    pub fn spare(&self, word: usize) -> u64 {
        let tag = self.tag();
        self.shared_word(tag, word) ^ if tag.is_stacked() { 0 } else { self.own[word].load(Acquire) }
    }

    #[inline]
    pub fn spare_count(&self) -> usize {
        (0..self.own.len()).map(|word| free_count(self.spare(word))).sum()
    }

    /// Flips bits of the own bitmap. This is for the one thread that may write it.
    #[inline(always)]
    pub fn flip_own(&self, word: usize, bits: u64) {
        self.own[word].store(self.own[word].load(Relaxed) ^ bits, Release);
    }

    /// Frees live blocks of one word, from any thread. Returns whether the span needs a look under its lock: it may
    /// be empty, or its owner may not know of its room. It may also be gone by then.
    #[inline(always)]
    pub fn put_shared(&self, word: usize, bits: u64) -> bool {
        let (before, all) = (self.tag(), self.all_of(word));
        let own = if before.is_stacked() { 0 } else { self.own[word].load(Relaxed) };
        if !before.is_shared() {
            self.tag.fetch_or(Tag::SHARED, SeqCst);
        }
        let spare = self.shared[word].fetch_xor(bits, SeqCst) ^ bits ^ own;
        // Either this sees that a flag was cleared, or whoever cleared it sees the bits.
        let after = self.tag();
        let is_worth_it = || before.is_stacked() || free_count(spare) >= worth_using(free_count(all));
        spare == all || !after.is_shared() || after.0 & Tag::KNOWN == 0 && is_worth_it()
    }

    /// The rest is for the holder of the lock. This says that the span is on a list, or that a cursor is in it.
    #[inline]
    pub fn set_known(&self) {
        if !self.tag.load(Relaxed) & (Tag::SHARED | Tag::KNOWN) != 0 {
            self.tag.fetch_or(Tag::SHARED | Tag::KNOWN, SeqCst);
        }
    }

    /// Has later frees, its owner's too, report the span's room. Those that came before show in [`Self::spare`].
    #[inline]
    pub fn set_unknown(&self) {
        if !self.tag().is_shared() {
            self.tag.fetch_or(Tag::SHARED, SeqCst);
        }
        self.tag.fetch_and(!Tag::KNOWN, SeqCst);
    }

    /// Takes up to `most` of the lowest spare blocks of one word, in a span that has no cursor.
    #[inline]
    pub fn take_shared(&self, most: usize) -> Option<(usize, u64)> {
        let (word, spare) = (0..self.own.len()).map(|word| (word, self.spare(word))).find(|it| it.1 != 0)?;
        let left = if most >= 64 { 0 } else { (0..most).fold(spare, |left, _| left & left.wrapping_sub(1)) };
        self.set_known();
        self.shared[word].fetch_xor(spare ^ left, SeqCst);
        Some((word, spare ^ left))
    }

    /// Moves the shared bitmap into the own one. This is for the thread that holds the owner and its lock, and for
    /// a span that is not stacked.
    #[inline]
    pub fn merge(&self) {
        self.tag.fetch_and(!(Tag::SHARED | Tag::KNOWN), SeqCst);
        for (word, shared) in self.shared.iter().enumerate().filter(|(_, bits)| bits.load(SeqCst) != 0) {
            self.flip_own(word, shared.swap(0, SeqCst));
        }
    }
}
