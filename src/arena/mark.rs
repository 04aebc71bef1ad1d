//! What free memory holds, so that misuse of it shows.
//!
//! A small block that is free, whether in a thread's cache or in its span, has a *mark* in its second
//! word: its own address mixed with a secret. `free` looks for it, and `malloc` erases it.
//!
//! Under `POLYMALLOC_CHECK=full` all other free memory that is resident holds [`POISON`].

use crate::fault::{Call, Fault};
use crate::os::hash;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// A byte that is in no UTF-8 text, and that makes no valid pointer.
pub const POISON: u8 = 0xf7;
const POISON_WORD: usize = usize::from_ne_bytes([POISON; 8]);

static SECRET: AtomicUsize = AtomicUsize::new(0);

/// Draws the secret. Every call draws the same one. Its top bit keeps marks apart from pointers and zero.
pub(super) fn draw_secret() {
    SECRET.store(crate::os::process::random(0) | 1 << 63, Relaxed);
}

/// The secret, loaded once for any number of blocks.
#[derive(Clone, Copy)]
pub struct Marker(usize);

impl Marker {
    #[inline(always)]
    pub fn get() -> Self {
        Self(SECRET.load(Relaxed))
    }

    /// # Safety
    /// `block` is the start of a block in the arena.
    #[inline(always)]
    pub unsafe fn is_on(self, block: usize) -> bool {
        // SAFETY: every block has two words.
        unsafe { *word(block) == self.0 ^ block }
    }

    /// # Safety
    /// `block` is the start of a block whose contents nobody wants.
    #[inline(always)]
    pub unsafe fn put_on(self, block: usize) {
        // SAFETY: every block has two words.
        unsafe { *word(block) = self.0 ^ block };
    }

    /// A value that only someone who knows the secret would store at `address` beside `value`.
    #[inline]
    pub fn seal(self, address: usize, value: usize) -> usize {
        hash::mix(self.0 ^ address ^ value.rotate_left(29))
    }
}

/// # Safety
/// `block` is the start of a block that is being handed out.
#[inline(always)]
pub unsafe fn erase(block: usize) {
    // SAFETY: every block has two words.
    unsafe { *word(block) = 0 };
}

#[inline(always)]
fn word(block: usize) -> *mut usize {
    (block + 8) as *mut usize
}

/// # Safety
/// `addresses` are the caller's to write.
#[inline]
pub unsafe fn poison(addresses: Range<usize>) {
    // SAFETY: the caller says so.
    unsafe { (addresses.start as *mut u8).write_bytes(POISON, addresses.len()) };
}

/// The first address in free memory that has been written to. `dirty` memory should hold poison and
/// marks, and other memory zeros.
///
/// # Safety
/// `addresses` are mapped, begin and end on multiples of 16, and do not change meanwhile.
#[inline]
pub unsafe fn first_written(addresses: Range<usize>, dirty: bool) -> Option<usize> {
    let (marker, fill) = (Marker::get(), if dirty { POISON_WORD } else { 0 });
    // SAFETY: the caller says so.
    let units =
        unsafe { std::slice::from_raw_parts(addresses.start as *const [usize; 2], addresses.len() / 16) };
    // Looking at many units with no branch lets the compiler use vectors.
    let differs =
        |units: &&[[usize; 2]]| units.as_flattened().iter().fold(0, |any, word| any | word ^ fill) != 0;
    units.chunks(16).filter(differs).flatten().find_map(|unit| {
        let address = unit.as_ptr() as usize;
        let differing =
            unit.iter().flat_map(|word| (word ^ fill).to_ne_bytes()).position(|byte| byte != 0)?;
        (unit[1] != marker.0 ^ address).then_some(address + differing)
    })
}

/// Stops the program if free memory has been written to.
///
/// # Safety
/// As for [`first_written`].
pub unsafe fn expect_unwritten(addresses: Range<usize>, dirty: bool, call: Call) {
    // SAFETY: the caller says so.
    if let Some(address) = unsafe { first_written(addresses, dirty) } {
        Fault::WriteAfterFree.stop(call, address, None);
    }
}
