//! Buddy and slab allocation in one piece of memory (Penn State CMPSC 473).
//!
//! ```text
//! a buddy block   [ 8 ][ the caller's bytes ..................... ]
//! a slab          [ 8 ][ 8 ][ object 0 ][ 8 ][ object 1 ] ... 63 ]
//! ```

use std::collections::{BTreeMap, BTreeSet};

use super::BadFree;
use crate::structures::buddy::{Buddy, Node, Placement, Shape};
use crate::structures::slab::Slab;

/// The memory that the course's harness gives to `my_setup`.
pub const MEMORY_SIZE: usize = 8 * 1024 * 1024;
/// The smallest buddy block.
pub const MIN_MEM_CHUNK_SIZE: usize = 512;
/// The bytes before each block and each object of a slab.
pub const HEADER_SIZE: usize = 8;
/// The objects in a slab.
pub const N_OBJS_PER_SLAB: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    Buddy,
    Slab,
}

struct Block {
    order: u32,
    /// The stride and the bitmap, if the block is a slab.
    slab: Option<(usize, Slab)>,
}

/// Deals in offsets, and never touches the memory.
pub struct BuddySlab {
    policy: Policy,
    size: usize,
    shape: Shape,
    tree: Vec<u64>,
    /// The blocks in use, by offset.
    blocks: BTreeMap<usize, Block>,
    /// The slabs that have a free object, as (stride, offset).
    open_slabs: BTreeSet<(usize, usize)>,
}

impl BuddySlab {
    /// `None` if `size` is less than one block. A size that is no power of two starts as several holes.
    pub fn new(policy: Policy, size: usize) -> Option<Self> {
        let size = size - size % MIN_MEM_CHUNK_SIZE;
        let shape = Shape::new(MIN_MEM_CHUNK_SIZE.ilog2(), size.checked_sub(1)?.ilog2() + 1);
        let mut tree = vec![0; shape.words()];
        Buddy::new(&shape, &mut tree).free_range(0..size);
        Some(Self { policy, size, shape, tree, blocks: BTreeMap::new(), open_slabs: BTreeSet::new() })
    }

    pub fn allocate(&mut self, size: usize) -> Option<usize> {
        if size == 0 || size > self.size {
            return None;
        }
        match self.policy {
            Policy::Buddy => Some(self.allocate_block(size, None)? + HEADER_SIZE),
            Policy::Slab => self.allocate_object(size + HEADER_SIZE),
        }
    }

    fn allocate_block(&mut self, size: usize, slab: Option<(usize, Slab)>) -> Option<usize> {
        let order = self.shape.order_for(size + HEADER_SIZE)?;
        let start = self.tree().allocate(order, Placement::SmallestHole)?;
        self.blocks.insert(start, Block { order, slab });
        Some(start)
    }

    fn allocate_object(&mut self, stride: usize) -> Option<usize> {
        let start = match self.open_slabs.range((stride, 0)..(stride + 1, 0)).next() {
            Some(&(_, start)) => start,
            None => {
                self.allocate_block(N_OBJS_PER_SLAB * stride, Some((stride, Slab::new(N_OBJS_PER_SLAB))))?
            }
        };
        let (_, slab) = self.blocks.get_mut(&start)?.slab.as_mut()?;
        let object = slab.take()?;
        if slab.is_full() {
            self.open_slabs.remove(&(stride, start));
        } else {
            self.open_slabs.insert((stride, start));
        }
        Some(start + 2 * HEADER_SIZE + object * stride)
    }

    pub fn free(&mut self, offset: usize) -> Result<(), BadFree> {
        if offset >= self.size {
            return Err(BadFree::Foreign);
        }
        let (&start, block) = self.blocks.range_mut(..=offset).next_back().ok_or(BadFree::AlreadyFree)?;
        let node = Node { offset: start, order: block.order };
        match &mut block.slab {
            _ if offset >= node.end() => return Err(BadFree::AlreadyFree),
            None if offset == start + HEADER_SIZE => {}
            None => return Err(BadFree::NotAllocated),
            Some((stride, slab)) => {
                let place = offset.wrapping_sub(start + 2 * HEADER_SIZE);
                if !place.is_multiple_of(*stride) || place / *stride >= N_OBJS_PER_SLAB {
                    return Err(BadFree::NotAllocated);
                }
                if !slab.put(place / *stride) {
                    return Err(BadFree::AlreadyFree);
                }
                if slab.free_count() < N_OBJS_PER_SLAB {
                    self.open_slabs.insert((*stride, start));
                    return Ok(());
                }
                self.open_slabs.remove(&(*stride, start));
            }
        }
        self.blocks.remove(&start);
        self.tree().free(node);
        Ok(())
    }

    fn tree(&mut self) -> Buddy<'_> {
        Buddy::new(&self.shape, &mut self.tree)
    }
}
