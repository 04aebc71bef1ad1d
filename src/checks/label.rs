//! What a block says about itself, and the last word of a block in which `run --leaks` writes that.
//!
//! ```text
//! | the program's bytes | spare | seal, spare bytes, stack |
//! ```
//!
//! The word also keeps a pointer to the end of the program's bytes from being one to the next block.

use super::depot::StackId;
use crate::os::hash::mix;

const STACK_BITS: u32 = 22;
const SPARE_BITS: u32 = 26;
const SEAL_SHIFT: u32 = STACK_BITS + SPARE_BITS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Label {
    /// The program's bytes, within the block.
    pub offset: usize,
    pub size: usize,
    pub stack: StackId,
    /// It waits in quarantine.
    pub is_freed: bool,
}

/// Never zero, which is what a block that has no label mostly ends in.
#[inline(always)]
fn sealed(facts: usize, start: usize) -> u64 {
    ((mix(facts.rotate_left(32) ^ start) >> SEAL_SHIFT | 1) << SEAL_SHIFT | facts) as u64
}

impl Label {
    pub const BYTES: usize = size_of::<u64>();
    pub(super) const MOST_STACKS: usize = 1 << STACK_BITS;

    /// The last word for a block of `len` bytes at `start`. With too many spare bytes to count, the size grows.
    #[inline(always)]
    pub fn last_word(start: usize, len: usize, size: usize, stack: StackId) -> u64 {
        let spare = (len - Self::BYTES - size).min((1 << SPARE_BITS) - 1);
        sealed(spare << STACK_BITS | stack as usize, start)
    }

    /// `None` if the word has been overwritten, or the block is older than the library's start.
    #[inline(always)]
    pub fn from_last_word(start: usize, len: usize, word: u64) -> Option<Self> {
        let facts = word as usize % (1 << SEAL_SHIFT);
        let size =
            len.checked_sub(Self::BYTES + (facts >> STACK_BITS)).filter(|_| sealed(facts, start) == word)?;
        Some(Self { size, stack: (facts % Self::MOST_STACKS) as StackId, ..Self::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_last_word_gives_back_its_size_and_stack_and_few_other_words_pass_for_one() {
        let (mut random, mut passed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..10_000 {
            let (start, size) = (16 * random.usize(..1 << 43), random.usize(..1 << 40) >> random.u32(..41));
            let (len, stack) = (size + 8 + random.usize(..1 << 26), random.u32(..1 << STACK_BITS));
            let read = |word| Label::from_last_word(start, len, word);
            let label = Label { size, stack, ..Label::default() };
            assert_eq!([read(Label::last_word(start, len, size, stack)), read(0)], [Some(label), None]);
            passed += usize::from(read(random.u64(..)).is_some());
        }
        assert!(passed < 3);
    }
}
