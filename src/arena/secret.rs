//! A number that the program does not know, for checks that its own bytes must not pass by chance.

use crate::os::{hash, process};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub struct Secret(AtomicUsize);

impl Secret {
    pub(super) const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    pub(super) fn draw(&self) {
        self.0.store(process::random(0), Relaxed);
    }

    /// A value that only someone who knows the secret would store at `address` beside `value`.
    #[inline]
    pub fn seal(&self, address: usize, value: usize) -> usize {
        hash::mix(self.0.load(Relaxed) ^ address ^ value.rotate_left(29))
    }
}
