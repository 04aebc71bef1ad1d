//! The five course allocators, with the courses' exact geometry.
//!
//! Each is a value over the algorithms in `structures`. They keep what they know of their blocks apart
//! from the blocks, so a bad pointer or a stray write cannot mislead them. `abi::courses` exports them.

pub mod bitmap_buddy;
pub mod buckets;
pub mod buddy_slab;
pub mod first_fit;
pub mod pools;
#[cfg(test)]
mod tests;

use std::fmt;

/// Why a pointer was not freed. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BadFree {
    /// It lies outside the allocator's memory.
    Foreign,
    /// No allocation starts there.
    NotAllocated,
    /// It lies in free memory.
    AlreadyFree,
    /// It is foreign, or it was freed and its page has gone.
    Unmapped,
}

impl fmt::Display for BadFree {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Foreign => "pointer not from this heap",
            Self::NotAllocated => "not the start of an allocation",
            Self::AlreadyFree => "double free",
            Self::Unmapped => "double free, or pointer not from this heap",
        })
    }
}
