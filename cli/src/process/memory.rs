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
use polymalloc_layers::os::{hash, memory};

/// Damaged tables can describe terabytes of nothing. A real heap is read long before this.
const PATIENCE: Duration = Duration::from_secs(15);
/// No larger than any page, so that a block is mapped whole or not at all.
const BLOCK_WORDS: usize = 512;
const CACHE_BITS: u32 = 8;
/// How many pages one read of the page table asks about.
const WINDOW: usize = 4096;

pub struct Remote {
    memory: File,
    page_table: File,
}

impl Remote {
    pub fn open(directory: &Path, writable: bool) -> io::Result<Self> {
        let memory = File::options().read(true).write(writable).open(directory.join("mem"))?;
        Ok(Self { memory, page_table: File::open(directory.join("pagemap"))? })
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
            blocks: RefCell::new(vec![(usize::MAX, [0; BLOCK_WORDS]); 1 << CACHE_BITS]),
            window: RefCell::new((0..0, vec![0; WINDOW])),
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
    blocks: RefCell<Vec<(usize, [u64; BLOCK_WORDS])>>,
    /// Some pages, and their entries in the page table.
    window: RefCell<(Range<usize>, Vec<u64>)>,
}

impl Look<'_> {
    pub fn is_late(&self) -> bool {
        Instant::now() > self.deadline
    }

    /// How much of `addresses` is in memory.
    pub fn resident(&self, addresses: Range<usize>) -> usize {
        const PRESENT: u64 = 1 << 63;
        let (size, (known, entries)) = (memory::page_size(), &mut *self.window.borrow_mut());
        let mut resident = 0;
        for page in addresses.start / size..addresses.end.div_ceil(size) {
            if !known.contains(&page) {
                let bytes = object::pod::bytes_of_slice_mut(entries);
                match self.remote.page_table.read_at(bytes, 8 * page as u64) {
                    Ok(len @ 8..) if !self.is_late() => *known = page..page + len / 8,
                    _ => break,
                }
            }
            if entries[page - known.start] & PRESENT != 0 {
                resident += addresses.end.min((page + 1) * size) - addresses.start.max(page * size);
            }
        }
        resident
    }
}

impl Memory for Look<'_> {
    fn read(&self, address: usize, words: &mut [u64]) -> bool {
        let mut blocks = self.blocks.borrow_mut();
        words.iter_mut().zip(address / 8..).all(|(word, index)| {
            let number = index / BLOCK_WORDS;
            let (held, block) = &mut blocks[hash::mix(number) >> (usize::BITS - CACHE_BITS)];
            if *held != number {
                let is_read = !self.is_late() && self.remote.read(number * BLOCK_WORDS * 8, block);
                *held = if is_read { number } else { usize::MAX };
            }
            *word = block[index % BLOCK_WORDS];
            *held == number
        })
    }
}
