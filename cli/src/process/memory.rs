//! Another process's memory, through `/proc`. The process is never stopped or attached to.
//!
//! These files stay with the program that they were opened on. After its end or an `exec` they read as empty, so
//! nothing can be written into a stranger.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use polymalloc_layers::heap::Memory;
use polymalloc_layers::os::hash;

/// Damaged tables can describe terabytes of nothing. A real heap is read long before this.
const PATIENCE: Duration = Duration::from_secs(15);
const BLOCK_WORDS: usize = 4096;
const CACHE_BITS: u32 = 6;

pub struct Remote {
    memory: File,
}

impl Remote {
    pub fn open(directory: &Path, writable: bool) -> io::Result<Self> {
        let memory = File::options().read(true).write(writable).open(directory.join("mem"))?;
        Ok(Self { memory })
    }

    pub fn bytes(&self, address: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.memory.read_exact_at(&mut bytes, address).ok().map(|()| bytes)
    }

    pub fn word(&self, address: usize) -> Option<u64> {
        let mut word = [0];
        self.read(address, &mut word).then_some(word[0])
    }

    pub fn set_word(&self, address: usize, word: u64) -> io::Result<()> {
        self.memory.write_all_at(&word.to_ne_bytes(), address as u64)
    }

    pub fn look(&self) -> Look<'_> {
        Look {
            remote: self,
            deadline: Instant::now() + PATIENCE,
            blocks: RefCell::new(vec![Block::default(); 1 << CACHE_BITS]),
        }
    }
}

impl Memory for Remote {
    fn read(&self, address: usize, words: &mut [u64]) -> bool {
        self.memory.read_exact_at(object::pod::bytes_of_slice_mut(words), address as u64).is_ok()
    }
}

/// One pass over a heap. It reads in large pieces, remembers them, and gives up in time.
pub struct Look<'a> {
    remote: &'a Remote,
    deadline: Instant,
    /// Direct-mapped by the block's number.
    blocks: RefCell<Vec<Block>>,
}

impl Look<'_> {
    pub fn is_late(&self) -> bool {
        Instant::now() > self.deadline
    }
}

impl Memory for Look<'_> {
    #[inline]
    fn read(&self, address: usize, words: &mut [u64]) -> bool {
        let wanted = address / 8..address / 8 + words.len();
        let mut blocks = self.blocks.borrow_mut();
        let block = &mut blocks[hash::mix(wanted.start / BLOCK_WORDS) >> (usize::BITS - CACHE_BITS)];
        if !block.has(&wanted) && (self.is_late() || !block.fill(self.remote, &wanted)) {
            return false;
        }
        words.copy_from_slice(&block.words[wanted.start - block.held.start..][..words.len()]);
        true
    }
}

/// Some words of the process. Ranges count words from address zero.
#[derive(Clone, Default)]
struct Block {
    held: Range<usize>,
    words: Vec<u64>,
}

impl Block {
    fn has(&self, wanted: &Range<usize>) -> bool {
        self.held.start <= wanted.start && wanted.end <= self.held.end
    }

    /// Reads the aligned block around `wanted`. If its start is not mapped, it reads from `wanted` on.
    #[cold]
    fn fill(&mut self, remote: &Remote, wanted: &Range<usize>) -> bool {
        [wanted.start - wanted.start % BLOCK_WORDS, wanted.start].into_iter().any(|start| {
            self.words.resize(BLOCK_WORDS.max(wanted.end - start), 0);
            let bytes =
                remote.memory.read_at(object::pod::bytes_of_slice_mut(&mut self.words), 8 * start as u64);
            self.held = start..start + bytes.unwrap_or(0) / 8;
            self.has(wanted)
        })
    }
}
