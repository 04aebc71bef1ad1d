//! Reads for the hot paths. The compiler folds a plain load into the instruction that uses it,
//! but not an atomic one, and on those paths that is a quarter of all instructions.

pub use super::arch::{load_element, load_field};
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicUsize};

pub trait Settled {
    type Value;

    /// # Safety
    /// No other thread writes the value meanwhile.
    unsafe fn settled(&self) -> Self::Value;
}

macro_rules! settled {
    ($($atomic:ty: $value:ty),*) => {$(
        impl Settled for $atomic {
            type Value = $value;

            #[inline(always)]
            unsafe fn settled(&self) -> $value {
                // SAFETY: with no writer there is no race.
                unsafe { *self.as_ptr() }
            }
        }
    )*};
}

settled!(AtomicU16: u16, AtomicU32: u32, AtomicUsize: usize);

/// Tells the compiler that the path which calls this is seldom taken.
#[cold]
#[inline(always)]
pub fn cold_path() {}
