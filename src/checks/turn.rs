//! A lock that nobody waits on for ever.
//!
//! Its holder may be the caller, under a signal handler, or a thread that `fork` has left behind. A check can
//! always be done without, so giving up is better than a deadlock.

use crate::os::{futex, process};
use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, compiler_fence};

#[repr(align(64))]
pub struct Turn<T> {
    is_taken: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: only the one holder reaches the value.
unsafe impl<T: Send> Sync for Turn<T> {}

pub struct Held<'a, T>(&'a Turn<T>);

impl<T> Turn<T> {
    pub const fn new(value: T) -> Self {
        Self { is_taken: AtomicBool::new(false), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn try_take(&self) -> Option<Held<'_, T>> {
        if self.is_taken.load(Relaxed) {
            return None;
        }
        // An atomic exchange would wait for all the poison that is still on its way to memory.
        if process::is_single_threaded() {
            self.is_taken.store(true, Relaxed);
            compiler_fence(SeqCst);
        } else if self.is_taken.swap(true, Acquire) {
            return None;
        }
        Some(Held(self))
    }

    pub fn take(&self) -> Option<Held<'_, T>> {
        patiently(|| self.try_take())
    }

    /// In a child of `fork`, starts afresh if the lock is held, and says whether it was.
    ///
    /// # Safety
    /// The holder is gone.
    pub unsafe fn inherit(&self, fresh: impl FnOnce() -> T) -> bool {
        let was_taken = self.is_taken.load(Relaxed);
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
        self.is_taken.store(false, Release);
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

/// Repeats `attempt` for about a tenth of a second, which lets a thread that was preempted run again.
#[inline]
pub fn patiently<T>(mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    (0..futex::SPINS + 1000).find_map(|round| {
        match round {
            0 => {}
            1..futex::SPINS => futex::spin_loop(),
            _ => futex::sleep(futex::POLL),
        }
        attempt()
    })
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
        self.0.is_taken.store(false, Release);
    }
}
