//! What a free block holds, so that a second `free` shows.
//!
//! A small block that is free, whether in a thread cache or in its span, has a *mark* in its second word:
//! its own address mixed with a secret. `free` looks for it, and `malloc` erases it.

use super::units::Block;
use crate::os::hash;

/// A heap's secret, loaded once for any number of blocks.
#[derive(Clone, Copy)]
pub struct Marker(pub(super) usize);

impl Marker {
    /// # Safety
    /// The block is mapped.
    #[inline(always)]
    pub unsafe fn is_on(self, block: Block) -> bool {
        // SAFETY: every block has two words.
        unsafe { *word(block) == self.0 ^ block.address() }
    }

    /// # Safety
    /// Nobody wants the block's contents.
    #[inline(always)]
    pub unsafe fn put_on(self, block: Block) {
        // SAFETY: every block has two words.
        unsafe { *word(block) = self.0 ^ block.address() };
    }

    /// A value that only someone who knows the secret would store at `address` beside `value`.
    #[inline]
    pub fn seal(self, address: usize, value: usize) -> usize {
        hash::mix(self.0 ^ address ^ value.rotate_left(29))
    }
}

/// # Safety
/// The block is being handed out.
#[inline(always)]
pub unsafe fn erase(block: Block) {
    // SAFETY: every block has two words.
    unsafe { *word(block) = 0 };
}

#[inline(always)]
fn word(block: Block) -> *mut usize {
    block.as_ptr().cast::<usize>().wrapping_add(1)
}
