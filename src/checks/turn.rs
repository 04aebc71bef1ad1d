//! A lock that nobody waits on for ever.
//!
//! Its holder may be the caller, under a signal handler, or a thread that `fork` has left behind. A check can
//! always be done without, so giving up is better than a deadlock. Once one waiter has given up on a holder, nobody
//! waits for that holder again: a wait in every call would be as bad as one without end.

use crate::os::{futex, process};
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, compiler_fence};

const OPEN: u8 = 0;
const TAKEN: u8 = 1;
/// Taken, and a waiter has given up.
const STUCK: u8 = 2;

#[repr(align(64))]
pub struct Turn<T> {
    state: AtomicU8,
    value: UnsafeCell<T>,
}

// SAFETY: only the one holder reaches the value.
unsafe impl<T: Send> Sync for Turn<T> {}

pub struct Held<'a, T>(&'a Turn<T>);

impl<T> Turn<T> {
    pub const fn new(value: T) -> Self {
        Self { state: AtomicU8::new(OPEN), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn try_take(&self) -> Option<Held<'_, T>> {
        if self.state.load(Relaxed) != OPEN {
            return None;
        }
        // An atomic exchange would wait for all the poison that is still on its way to memory.
        if process::is_single_threaded() {
            self.state.store(TAKEN, Relaxed);
            compiler_fence(SeqCst);
        } else if self.state.swap(TAKEN, Acquire) != OPEN {
            return None;
        }
        Some(Held(self))
    }

    #[inline]
    pub fn take(&self) -> Option<Held<'_, T>> {
        self.try_take().or_else(|| Self::take_any(std::iter::once(self)))
    }

    /// Takes the first of `turns` that is open. It tries for about a tenth of a second, which lets a thread that was
    /// preempted run again.
    #[cold]
    pub fn take_any<'a>(turns: impl Iterator<Item = &'a Self> + Clone) -> Option<Held<'a, T>> {
        for round in 0..futex::SPINS + 1000 {
            let held = turns.clone().find_map(Self::try_take);
            if held.is_some() || turns.clone().all(|turn| turn.state.load(Relaxed) == STUCK) {
                return held;
            }
            if round < futex::SPINS { futex::spin_loop() } else { futex::sleep(futex::POLL) }
        }
        turns.for_each(|turn| _ = turn.state.compare_exchange(TAKEN, STUCK, Relaxed, Relaxed));
        None
    }

    /// In a child of `fork`, starts afresh if the lock is held, and says whether it was.
    ///
    /// # Safety
    /// The holder is gone.
    pub unsafe fn inherit(&self, fresh: impl FnOnce() -> T) -> bool {
        let was_taken = self.state.load(Relaxed) != OPEN;
        if was_taken {
            // SAFETY: nobody else has the value. The old one may be half changed, so it is not dropped.
            unsafe {
                self.value.get().write(fresh());
                self.force_open();
            }
        }
        was_taken
    }

    /// # Safety
    /// Any holder is gone, and has left the value fit for use.
    pub unsafe fn force_open(&self) {
        self.state.store(OPEN, Release);
    }
}

/// An `Option` whose `None` is all zero, so that a static which has one takes no room in the library's file.
pub struct Later<T> {
    is_made: bool,
    value: MaybeUninit<T>,
}

impl<T> Later<T> {
    pub const fn new() -> Self {
        Self { is_made: false, value: MaybeUninit::uninit() }
    }

    /// Any value before this one is not dropped.
    pub fn set(&mut self, value: T) {
        self.value.write(value);
        self.is_made = true;
    }

    #[inline]
    pub fn get(&mut self) -> Option<&mut T> {
        // SAFETY: `set` has written it.
        self.is_made.then(|| unsafe { self.value.assume_init_mut() })
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we are the holder.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Held<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we are the holder.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Held<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.0.state.store(OPEN, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With a wait in each call, this would run for hours.
    #[test]
    fn a_holder_that_stays_is_waited_for_only_once() {
        let turn = Turn::new(());
        let held = turn.take();
        assert!(held.is_some() && turn.take().is_none());
        assert_eq!(turn.state.load(Relaxed), STUCK);
        assert!((0..100_000).all(|_| turn.take().is_none()));
        drop(held);
        let held = turn.take();
        assert!(held.is_some() && turn.state.load(Relaxed) == TAKEN);
    }
}
