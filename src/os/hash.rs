//! Fibonacci hashing, for tables that are keyed by an address.

/// 2^64 divided by the golden ratio.
pub const GOLDEN: usize = 0x9e37_79b9_7f4a_7c15;

/// Spreads a word's bits over the high ones.
#[inline]
pub fn mix(word: usize) -> usize {
    word.wrapping_mul(GOLDEN)
}
