//! A buddy allocator whose whole state is a bitmap in the caller's buffer (Sapienza).
//!
//! The buffer holds the tree's bit for each node, and then a bit for each leaf at which a block in use
//! starts. Offsets here count leaves, so the smallest bucket may be any number of bytes.

use super::BadFree;
use crate::structures::buddy::{Buddy, Node, Placement, Shape};

/// Each block starts with its buddy's address.
pub const HEADER: usize = 8;
/// With more, the memory's size would not fit in an `int`.
pub const MAX_LEVELS: u32 = 27;
/// A tree of up to this many words is packed into the buffer, and worked on in a copy.
const PACKED_WORDS: usize = 3;

/// A block, by its offset in bytes and its buddy's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pair {
    pub block: usize,
    pub buddy: usize,
}

/// The geometry. Every method takes the buffer, which has [`BitmapBuddy::buffer_size`] bytes at any alignment.
#[derive(Clone, Copy)]
pub struct BitmapBuddy {
    pub levels: u32,
    pub min_bucket: usize,
}

impl BitmapBuddy {
    pub fn buffer_size(levels: u32) -> usize {
        tree_bytes(levels) + (1usize << levels).div_ceil(8)
    }

    pub fn clear(self, buffer: &mut [u8]) {
        buffer.fill(0);
        self.with_tree(buffer, |tree, _| tree.free_range(0..1 << self.levels));
    }

    /// The leftmost block that holds a header and `size` bytes.
    pub fn allocate(self, buffer: &mut [u8], size: usize) -> Option<Pair> {
        let leaves = size.checked_add(HEADER).filter(|_| size > 0)?.div_ceil(self.min_bucket);
        let order = Shape::new(0, self.levels).order_for(leaves)?;
        self.with_tree(buffer, |tree, starts| {
            let leaf = tree.allocate(order, Placement::Leftmost)?;
            starts[leaf / 8] |= 1 << (leaf % 8);
            // The root has no buddy, and wraps round to itself.
            let buddy = (leaf ^ 1 << order) % (1 << self.levels);
            Some(Pair { block: leaf * self.min_bucket, buddy: buddy * self.min_bucket })
        })
    }

    /// Frees the block whose data is at `offset`.
    pub fn free(self, buffer: &mut [u8], offset: usize) -> Result<(), BadFree> {
        if offset >= self.min_bucket << self.levels {
            return Err(BadFree::Foreign);
        }
        let block = offset.checked_sub(HEADER).filter(|block| block % self.min_bucket == 0);
        let leaf = block.ok_or(BadFree::NotAllocated)? / self.min_bucket;
        self.with_tree(buffer, |tree, starts| {
            let is_start = |leaf: usize| starts[leaf / 8] >> (leaf % 8) & 1 == 1;
            if !is_start(leaf) {
                return Err(if tree.hole_at(leaf).is_some() {
                    BadFree::AlreadyFree
                } else {
                    BadFree::NotAllocated
                });
            }
            // The block ends where another block, a hole or the end of the memory comes.
            let is_edge = |leaf| leaf == 1 << self.levels || is_start(leaf) || tree.hole_at(leaf).is_some();
            let order = (0..self.levels).find(|order| is_edge(leaf + (1 << order))).unwrap_or(self.levels);
            starts[leaf / 8] &= !(1 << (leaf % 8));
            tree.free(Node { offset: leaf, order });
            Ok(())
        })
    }

    fn with_tree<T>(self, buffer: &mut [u8], work: impl FnOnce(&mut Buddy, &mut [u8]) -> T) -> T {
        let shape = Shape::new(0, self.levels);
        let (tree, starts) = buffer.split_at_mut(tree_bytes(self.levels));
        if shape.words() > PACKED_WORDS {
            // SAFETY: any bytes are a valid word.
            let (_, words, _) = unsafe { tree.align_to_mut() };
            return work(&mut Buddy::new(&shape, words), starts);
        }
        let mut words = [0; PACKED_WORDS];
        tree.iter().enumerate().for_each(|(at, &byte)| words[at / 8] |= u64::from(byte) << (at % 8 * 8));
        let result = work(&mut Buddy::new(&shape, &mut words), starts);
        tree.iter_mut().enumerate().for_each(|(at, byte)| *byte = words[at / 8].to_le_bytes()[at % 8]);
        result
    }
}

fn tree_bytes(levels: u32) -> usize {
    match Shape::new(0, levels).words() {
        1 => (2usize << levels).div_ceil(8),
        words @ ..=PACKED_WORDS => 8 * words,
        // With room to align them.
        words => 8 * words + 7,
    }
}
