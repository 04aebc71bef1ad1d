//! Reads for the hot paths. The compiler folds a plain load into the instruction that uses it,
//! but not an atomic one, and on those paths that is a quarter of all instructions.

use std::arch::asm;
use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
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

/// Starts to fetch the cache line at an address, which need not be mapped.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: a prefetch never faults, and every x86-64 has it.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address as *const i8) };
}

/// As [`prefetch`], for a line that is not wanted yet: it stays out of the nearest cache.
#[inline(always)]
pub fn prefetch_for_later(address: usize) {
    // SAFETY: as in `prefetch`.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address as *const i8) };
}

/// An aligned read of two bytes is atomic, and `movzx` clears the rest of the register.
macro_rules! load_u16 {
    ($address:literal, $($operands:tt)*) => {{
        let value: usize;
        asm!(
            concat!("movzx {:e}, word ptr [", $address, "]"),
            lateout(reg) value,
            $($operands)*,
            options(pure, readonly, nostack, preserves_flags),
        );
        std::hint::assert_unchecked(value <= usize::from(u16::MAX));
        value as u16
    }};
}

/// A relaxed load of the field at `OFFSET` in `record`.
///
/// # Safety
/// The field is an `AtomicU16`.
#[inline(always)]
pub unsafe fn load_field<T, const OFFSET: usize>(record: &T) -> u16 {
    // SAFETY: the caller says so.
    unsafe { load_u16!("{} + {}", in(reg) record, const OFFSET) }
}

/// A relaxed load of `array[index]`.
#[inline(always)]
pub fn load_element(array: &[AtomicU16], index: usize) -> Option<u16> {
    // SAFETY: the element is within the array.
    (index < array.len()).then(|| unsafe { load_u16!("{} + {} * 2", in(reg) array.as_ptr(), in(reg) index) })
}

/// Tells the compiler that the path which calls this is seldom taken.
#[cold]
#[inline(always)]
pub fn cold_path() {}
