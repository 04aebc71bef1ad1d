//! The buddy strategy: every block is a power of two from 16 bytes, and a node of a binary tree.
//!
//! 1. Round the request up to a power of two.
//! 2. Take the smallest hole that fits, and halve it until it is that size. Each upper half is a new hole.
//! 3. To free, merge the block with its *buddy*, the other half of its parent, for as long as that is free too.
//!
//! Each chunk is the root of one tree (`forest.rs`), and a larger block takes several roots in a row.
//!
//! `free` must learn a block's size from a record, and each node in use has one of 64 bytes. So blocks under 4 KiB
//! are split and merged lazily: a node is split into pieces of one size in one step, and merges when its last
//! piece comes back.

use super::placement::Placement;
use super::rules::Strategy;
use crate::arena::{Bin, Class, PAGE};

/// The most pieces that a node is split into at once: one word of a bitmap.
const PIECES: usize = 64;
/// The smallest block that is a node by itself.
const ALONE: usize = 4 << 10;

/// A block's bin is its *order*: the logarithm of its size.
pub struct BuddyHeap;

impl Strategy for BuddyHeap {
    /// A block lies at a multiple of its size, so alignment comes free.
    fn bin_for(&self, size: usize, _align: usize) -> Option<Bin> {
        Some(size.next_power_of_two().ilog2() as Bin)
    }

    fn class(&self, order: Bin) -> Class {
        let size = 1 << order;
        let node = if size >= ALONE { size } else { (PIECES * size).min(PAGE) };
        Class::new(order, size, node / size, node)
    }

    fn placement(&self) -> Placement {
        Placement::Buddy
    }
}
