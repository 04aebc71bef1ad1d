//! The byte that fills what the program must not write.

use std::ops::Range;
use std::ptr::with_exposed_provenance_mut as at;

/// Eight of them are no address on any CPU, so a pointer that is read from a freed block leads to a crash.
pub const POISON: u8 = 0xf7;

/// # Safety
/// The bytes are the caller's.
#[inline]
pub unsafe fn fill(bytes: Range<usize>) {
    // SAFETY: the caller says so.
    unsafe { at::<u8>(bytes.start).write_bytes(POISON, bytes.len()) };
}

/// The address of the first of `bytes` that is not `expected`.
///
/// # Safety
/// The bytes are readable.
#[inline]
pub unsafe fn first_other(bytes: Range<usize>, expected: u8) -> Option<usize> {
    // SAFETY: the caller says so.
    let all = unsafe { std::slice::from_raw_parts(at::<u8>(bytes.start), bytes.len()) };
    let pattern = u64::from_ne_bytes([expected; 8]);
    let differs = |word: &[u8; 8]| u64::from_ne_bytes(*word) ^ pattern;
    let is_whole = all.last_chunk().is_some_and(|last| {
        all.as_chunks().0.iter().fold(differs(last), |any, word| any | differs(word)) == 0
    });
    if is_whole { None } else { Some(bytes.start + all.iter().position(|&byte| byte != expected)?) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_byte_of_any_range_is_found_and_none_outside() {
        for (start, end, changed) in (0..40 * 40 * 40).map(|n| (n % 40, n / 40 % 40, n / 1600)) {
            let mut bytes = [POISON; 40];
            bytes[changed] = 0;
            let base = bytes.as_ptr().expose_provenance();
            // SAFETY: the range is in the array.
            let found = unsafe { first_other(base + start..base + end.max(start), POISON) };
            assert_eq!(found, (start..end).contains(&changed).then_some(base + changed));
        }
    }
}
