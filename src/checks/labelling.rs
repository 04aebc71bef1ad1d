//! How a command learns the size and the stack of each block, in a process whose blocks have labels.

use super::depot::StackId;
use super::label::Label;
use super::{Full, Labeller, full, labeller};
use crate::heap::Memory;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The address of the stacks of [`Full`] and of a [`Labeller`]. Zero for a mode that is off.
#[repr(C)]
pub struct Notice([AtomicUsize; 2]);

impl Notice {
    #[expect(clippy::new_without_default, reason = "it is made in a static")]
    pub const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; 2])
    }

    pub fn of_fences(&self, full: &Full) {
        self.0[0].store((&raw const full.depot).addr(), Relaxed);
    }

    pub fn of_last_words(&self, labeller: &Labeller) {
        self.0[1].store((&raw const labeller.stacks).addr(), Relaxed);
    }
}

/// Where a process has its labels, with the address of its stacks.
#[derive(Clone, Copy)]
pub enum Labelling {
    Fences(usize),
    LastWords(usize),
}

impl Labelling {
    /// From the [`Notice`] at `address`.
    pub fn read(memory: &impl Memory, address: usize) -> Option<Self> {
        let mut words = [0; 2];
        match memory.read(address, &mut words).then_some(words.map(|word| word as usize))? {
            [0, 0] => None,
            [0, stacks] => Some(Self::LastWords(stacks)),
            [stacks, _] => Some(Self::Fences(stacks)),
        }
    }

    /// That of the live block of `len` bytes at `start`.
    pub fn label(self, memory: &impl Memory, start: usize, len: usize) -> Option<Label> {
        let mut words = [0; 2];
        match self {
            Self::Fences(_) => {
                memory.read(start, &mut words).then(|| full::label(words.map(|word| word as usize), len))?
            }
            Self::LastWords(_) => memory
                .read(start + len.checked_sub(Label::BYTES)?, &mut words[..1])
                .then(|| Label::from_last_word(start, len, words[0]))?,
        }
    }

    /// Visits an address inside each call of a stack, innermost first.
    pub fn calls(self, memory: &impl Memory, id: StackId, visit: impl FnMut(u64)) {
        let visit_all = |calls: &[u64]| calls.iter().copied().take_while(|&call| call != 0).for_each(visit);
        match self {
            Self::Fences(stacks) => full::Stacks::read(memory, stacks, id).map(|calls| visit_all(&calls)),
            Self::LastWords(stacks) => {
                labeller::Stacks::read(memory, stacks, id).map(|calls| visit_all(&calls))
            }
        };
    }
}
