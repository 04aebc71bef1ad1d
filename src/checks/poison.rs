//! The byte that fills what the program must not write.

use std::ops::Range;
use std::ptr::with_exposed_provenance_mut as at;

/// Eight of them are no address on any CPU, so a pointer that is read from a freed block leads to a crash.
pub const POISON: u8 = 0xf7;

/// # Safety
/// The bytes are the caller's.
#[inline(always)]
pub unsafe fn fill(bytes: Range<usize>) {
    // SAFETY: the caller says so, and each piece lies in the range.
    unsafe {
        match bytes.len() {
            8..16 => ends::<8>(&bytes).into_iter().for_each(|piece| piece.write([POISON; _])),
            16..=32 => ends::<16>(&bytes).into_iter().for_each(|piece| piece.write([POISON; _])),
            33..=64 => ends::<32>(&bytes).into_iter().for_each(|piece| piece.write([POISON; _])),
            len => at::<u8>(bytes.start).write_bytes(POISON, len),
        }
    }
}

/// The first and the last `N` bytes. Most ranges are short, and two such pieces cover one with no call or loop.
#[inline(always)]
fn ends<const N: usize>(bytes: &Range<usize>) -> [*mut [u8; N]; 2] {
    [at(bytes.start), at(bytes.end - N)]
}

/// The address of the first of `bytes` that is not `expected`.
///
/// # Safety
/// The bytes are readable.
#[inline(always)]
pub unsafe fn first_other(bytes: Range<usize>, expected: u8) -> Option<usize> {
    // SAFETY: the caller says so, and each piece lies in the range.
    unsafe {
        let is_whole = match bytes.len() {
            8..16 => ends::<8>(&bytes).into_iter().all(|piece| *piece == [expected; _]),
            16..=32 => ends::<16>(&bytes).into_iter().all(|piece| *piece == [expected; _]),
            _ => false,
        };
        if is_whole {
            None
        } else {
            search(std::slice::from_raw_parts(at(bytes.start), bytes.len()), expected)
        }
    }
}

#[inline(never)]
fn search(bytes: &[u8], expected: u8) -> Option<usize> {
    let is_piece_whole = |piece: &[u8; 32]| *piece == [expected; 32];
    if bytes.last_chunk().is_some_and(is_piece_whole) && bytes.as_chunks().0.iter().all(is_piece_whole) {
        return None;
    }
    Some(bytes.as_ptr().addr() + bytes.iter().position(|&byte| byte != expected)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_byte_of_any_range_is_found_and_none_outside() {
        for (start, end, changed) in (0..80 * 80 * 80).map(|n| (n % 80, n / 80 % 80, n / 6400)) {
            let mut bytes = [POISON; 80];
            bytes[changed] = 0;
            let base = bytes.as_ptr().expose_provenance();
            // SAFETY: the range is in the array.
            let found = unsafe { first_other(base + start..base + end.max(start), POISON) };
            assert_eq!(found, (start..end).contains(&changed).then_some(base + changed));
        }
    }

    #[test]
    fn any_range_is_filled_and_nothing_outside() {
        for end in 3..80 {
            let mut bytes = [0; 80];
            let base = bytes.as_mut_ptr().expose_provenance();
            // SAFETY: the range is in the array.
            unsafe { fill(base + 3..base + end) };
            assert_eq!(
                bytes,
                std::array::from_fn(|index| if (3..end).contains(&index) { POISON } else { 0 })
            );
        }
    }
}
