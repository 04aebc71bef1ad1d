//! What each thread keeps for itself, and the fast paths, which need nothing else but the page map.

use super::cache::{Cache, StackId};
use super::slot::Slot;
use crate::arena::{Bin, Block, ShardId, Tag};
use crate::os::{arch, hash};
use crate::tuning::{CALL_COST, LONGEST_COUNTDOWN, LONGEST_WAIT, SHARDS};
use std::cell::Cell;
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;

/// All zero is a thread that has not used the heap.
#[repr(C)]
pub struct Local {
    /// The countdown. It is above zero only while the thread has a cache.
    left: Cell<isize>,
    pub(super) cache: Cell<Option<Cache>>,
    /// The first tag of its shard while it has a cache, and otherwise zero, which is near no span's.
    pub(super) tag: Cell<usize>,
    pub(super) shard: Cell<ShardId>,
    /// Counts the frees of a thread that has no slot.
    pub(super) frees: Cell<u8>,
    /// It is past its exit hook, and gets no slot again.
    pub(super) has_ended: Cell<bool>,
    /// How many calls of `fork` it is between the handlers of, and the process in which they began.
    pub(super) forks: Cell<u8>,
    pub(super) forked_in: Cell<usize>,
    /// How many slow paths it is inside.
    pub(super) visits: Cell<u8>,
    /// The mean of the countdown is [`CALL_COST`] shifted left by this.
    pace: Cell<u8>,
    /// How often the countdown has run out. It wraps.
    pub(super) ticks: Cell<u16>,
    pub(super) slot: Cell<*const Slot>,
    pub(super) last_tick_ms: Cell<u64>,
    random: Cell<usize>,
    /// What was cut off the countdown that was drawn, to keep it within [`LONGEST_WAIT`].
    cut_off: Cell<isize>,
    /// How many calls it is inside under `POLYMALLOC_CHECK=full`.
    pub(crate) checks: Cell<u8>,
}

impl Local {
    #[expect(clippy::new_without_default, reason = "it is made in a thread-local")]
    pub const fn new() -> Self {
        // SAFETY: integers, and pointers that may be null.
        unsafe { std::mem::zeroed() }
    }

    /// Counts a request for `size` bytes down. Returns false if that has run the countdown out.
    #[inline(always)]
    pub fn count(&self, size: usize) -> bool {
        self.left.set(self.left.get().wrapping_sub(size.wrapping_add(CALL_COST) as isize));
        self.left.get() >= 0
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.left.get() < 0
    }

    /// Whether the countdown has run out as it was drawn, and not only for a look at the clock.
    #[inline]
    pub fn is_drawn(&self) -> bool {
        self.left.get() < -self.cut_off.get()
    }

    /// Takes a block from the cache, if there is one.
    #[inline(always)]
    pub fn pop(&self, bin: Bin) -> Option<Block> {
        self.cache.get()?.pop(bin)
    }

    /// Keeps a block in the cache, if there is room. Another shard's block waits there to go back.
    ///
    /// # Safety
    /// The block's span has this tag. The block has its mark, and is not used again.
    #[inline(always)]
    pub unsafe fn push(&self, tag: Tag, block: Block) -> bool {
        // SAFETY: the caller says so.
        unsafe { push(self.cache.get(), self.tag.get(), tag, block) }
    }

    /// Whether the caller is a signal handler that has interrupted a slow path of its own thread.
    pub fn is_inside(&self) -> bool {
        self.visits.get() > 0
    }

    #[inline]
    pub fn has_slot(&self) -> bool {
        !self.slot.get().is_null()
    }

    #[inline]
    pub(super) fn slot(&self) -> Option<&Slot> {
        // SAFETY: slots last as long as their heap.
        unsafe { self.slot.get().as_ref() }
    }

    pub(super) fn set_forks(&self, forks: u8) {
        self.forks.set(forks);
        self.slot().inspect(|slot| slot.is_forking.store(forks.into(), Relaxed));
    }

    /// The shard that the thread works in. One that has no slot borrows the first.
    #[inline]
    pub fn shard(&self) -> ShardId {
        self.shard.get().max(1)
    }

    /// The next of this thread's random numbers. Not for cryptography.
    #[inline]
    pub fn random(&self) -> u32 {
        self.random.set(self.random.get().wrapping_add(hash::GOLDEN));
        let mixed = (self.random.get() ^ self.random.get() >> 31).wrapping_mul(0xd6e8_feb8_6659_fd93);
        (hash::mix(mixed ^ mixed >> 32) >> 32) as u32
    }

    pub(super) fn seed(&self, seed: usize) {
        self.random.set(seed);
    }

    /// The chance that a request for `size` bytes [is drawn](Self::is_drawn), whatever came before it.
    pub fn chance_of_draw(&self, size: usize) -> f32 {
        let x = size.saturating_add(CALL_COST) as f32 / (CALL_COST << self.pace.get()) as f32;
        // The series of e^x - 1.
        let rest = x * (1.0 + x * (1.0 / 2.0 + x * (1.0 / 6.0 + x / 24.0))).min(1e9);
        rest / (1.0 + rest)
    }

    /// Starts the countdown again: twice as long for a busy thread, up to `longest`, and short for a quiet one.
    #[inline]
    pub(super) fn wind_up(&self, is_busy: bool, longest: usize) {
        let most = (longest.clamp(CALL_COST, LONGEST_COUNTDOWN) / CALL_COST).ilog2() as u8;
        self.pace.set(if is_busy { (self.pace.get() + 1).min(most) } else { 0 });
        // Exponential gaps have no memory, so they neither fall into step with a loop nor mind being cut short.
        let draw = self.random() | 1;
        let fraction = (draw << draw.leading_zeros()) as f32 / (1u32 << 31) as f32 - 1.0;
        let halvings = draw.leading_zeros() as f32 + 1.0 - fraction * (1.3466 - 0.3466 * fraction);
        let gap = halvings * std::f32::consts::LN_2 * (CALL_COST << self.pace.get()) as f32;
        let gap = if self.cache.get().is_some() { gap as isize } else { 0 };
        self.left.set(gap.min(LONGEST_WAIT as isize));
        self.cut_off.set(gap - self.left.get());
    }

    /// Has the thread look at the clock soon. It has left memory idle, and may be about to go quiet.
    #[inline]
    pub(super) fn hasten(&self) {
        if self.pace.get() > 0 {
            self.wind_up(false, 0);
        }
    }

    /// Takes the cache away.
    pub(super) fn close(&self) {
        self.left.set(0);
        self.cut_off.set(0);
        self.tag.set(0);
        self.cache.set(None);
    }
}

/// The calling thread's [`Local`], by its distance from the thread pointer. The CPU adds that pointer for nothing.
#[derive(Clone, Copy)]
pub struct OwnLocal(usize);

impl OwnLocal {
    /// # Safety
    /// Every thread has a [`Local`] at this distance.
    #[inline(always)]
    pub unsafe fn at(offset: usize) -> Self {
        Self(offset)
    }

    #[inline(always)]
    fn cache(self) -> Option<Cache> {
        // SAFETY: the field holds a cache's address, or zero.
        unsafe { Cache::at(arch::thread_word::<{ offset_of!(Local, cache) }>(self.0)) }
    }

    /// Counts a request down, and unless that runs the countdown out, pops a block for it.
    ///
    /// # Safety
    /// `bin` is below [`crate::strategy::BINS`].
    #[inline(always)]
    pub unsafe fn pop(self, size: usize, bin: Bin) -> Option<Block> {
        // SAFETY: the field is the countdown. If that has not run out, there is a cache.
        unsafe {
            if !arch::lower_thread_word::<{ offset_of!(Local, left) }>(self.0, size + CALL_COST) {
                return None;
            }
            self.cache().unwrap_unchecked().pop(bin)
        }
    }

    /// # Safety
    /// As for [`Local::push`].
    #[inline(always)]
    pub unsafe fn push(self, tag: Tag, block: Block) -> bool {
        // SAFETY: the caller says so.
        unsafe { push(self.cache(), arch::thread_word::<{ offset_of!(Local, tag) }>(self.0), tag, block) }
    }
}

/// # Safety
/// As for [`Local::push`], whose fields `cache` and `own_tag` are.
#[inline(always)]
unsafe fn push(cache: Option<Cache>, own_tag: usize, tag: Tag, block: Block) -> bool {
    let bin = usize::from(tag.0) ^ own_tag;
    // SAFETY: a thread whose tag is a shard's has a cache. The caller vouches for the rest.
    unsafe {
        if bin < Tag::BINS {
            return cache.unwrap_unchecked().push(StackId::own(bin as Bin), block);
        }
        usize::from(tag.shard()) <= SHARDS
            && cache.is_some_and(|cache| cache.push(StackId::outbound(tag.bin()), block))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_fall_on_each_size_as_often_as_its_chance_says() {
        let local = Local::new();
        local.cache.set(Cache::new(false));
        let (sizes, mut ticks, mut expected) = ([16, 3000, 60_000], [0.0; 3], [0.0; 3]);
        for step in 0..3_000_000 {
            expected[step % 3] += f64::from(local.chance_of_draw(sizes[step % 3]));
            if !local.count(sizes[step % 3]) {
                ticks[step % 3] += f64::from(u8::from(local.is_drawn()));
                local.wind_up(step % 100 != 0, 512 << 10);
            }
        }
        assert!(
            (0..3).all(|index| (ticks[index] / expected[index] - 1.0f64).abs() < 0.04),
            "{ticks:?} {expected:?}"
        );
    }

    #[test]
    fn however_busy_a_thread_was_it_ticks_within_three_hundred_calls() {
        let local = Local::new();
        local.cache.set(Cache::new(false));
        for _ in 0..1000 {
            local.wind_up(true, usize::MAX);
            assert!(!(0..300).all(|_| local.count(1)));
        }
    }
}
