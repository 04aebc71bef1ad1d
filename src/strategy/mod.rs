//! The four ways to manage a heap, behind one trait.
//!
//! A strategy is off the fast path. It says which bin serves a size, moves batches of small blocks to
//! and from the threads' caches, and has a [`Source`] that places large blocks.

mod bucket;
mod buddy;
mod classes;
mod forest;
mod homes;
mod notes;
mod pool;
mod shelf;
mod slab;
#[cfg(test)]
mod tests;
mod tracker;
mod walk;

pub use bucket::Bucket;
pub use buddy::BuddyHeap;
pub use homes::{HOMES, Homes};
pub use pool::Pools;
pub use slab::Slabs;
pub use walk::{Extent, ExtentKind, verify, walk};

use crate::arena::{Arena, Bin, Geometry, Source};
use crate::config::StrategyKind;

/// Every bin's number is below this.
pub const BINS: usize = 257;
/// No strategy has a bin for more than this.
pub const MAX_SMALL: usize = 64 << 10;

/// Blocks that are further apart than this are in different spans.
pub const FAR: usize = 256 << 10;

/// How full a span is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupancy {
    pub len: usize,
    pub capacity: usize,
    /// Blocks that are in use or in a thread's cache.
    pub lent: usize,
}

/// A strategy serves one arena, which was configured with its [`Strategy::geometry`].
pub trait Strategy: Sync {
    fn geometry(&self) -> Geometry;

    fn source(&self) -> &dyn Source;

    /// Which bins have a twin for each home. Any method that takes a bin takes its twins too.
    fn homes(&self) -> Homes {
        Homes::NONE
    }

    /// Home 0's bin for `size` bytes at a multiple of `align`, or `None` if that makes a large block.
    /// `align` is a power of two from 16 to a page, and `size` a multiple of it up to [`MAX_SMALL`].
    /// This takes no lock.
    fn bin_for(&self, size: usize, align: usize) -> Option<Bin>;

    fn block_size(&self, bin: Bin) -> usize;

    /// Fills `out` from its end with marked blocks, so that a stack pops the best first. Returns how many,
    /// which is zero only if there is no memory.
    fn refill(&self, arena: &Arena, bin: Bin, out: &mut [usize]) -> usize;

    /// Takes blocks back, the one freed longest ago first. Returns the bytes of the spans that emptied.
    ///
    /// # Safety
    /// Each block was lent for this bin or a twin of it, has its mark, and is not used again.
    unsafe fn flush(&self, arena: &Arena, bin: Bin, blocks: &[usize]) -> usize;

    /// # Safety
    /// The page map names a span of this bin at `start`, and it stays there meanwhile.
    unsafe fn occupancy(&self, arena: &Arena, bin: Bin, start: usize) -> Occupancy;

    /// Whether the strategy holds `block`, as opposed to having lent it.
    ///
    /// # Safety
    /// The page map names `block` as one of this bin, and its span stays there meanwhile.
    unsafe fn holds(&self, arena: &Arena, bin: Bin, block: usize) -> bool;

    /// Gives back what it can of its own tables.
    fn trim(&self) {}
}

/// The instance that serves the process heap. Those not chosen are zeros that nothing touches.
pub fn for_process(kind: StrategyKind) -> &'static dyn Strategy {
    static BUCKET: Bucket = Bucket::new();
    static BUDDY: BuddyHeap = BuddyHeap::new();
    static SLAB: Slabs = Slabs::new();
    static POOL: Pools = Pools::new();
    match kind {
        StrategyKind::Bucket => &BUCKET,
        StrategyKind::Buddy => &BUDDY,
        StrategyKind::Slab => &SLAB,
        StrategyKind::Pool => &POOL,
    }
}
