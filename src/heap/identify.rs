//! What a pointer from the program points to, and if that is no live block, what is wrong with it.

use super::{ARENA, MIN_ALIGN, deferred, lifecycle, threads};
use crate::arena::mark::Marker;
use crate::arena::{Bin, MAX_RUN, PageState, Tenant};
use crate::fault::{Call, Fault};
use crate::strategy::HOMES;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Small(Bin),
    Large,
    Mapped,
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub start: usize,
    pub len: usize,
    pub kind: Kind,
}

impl Block {
    pub fn end(&self) -> usize {
        self.start + self.len
    }

    /// Whether this is a small block with the mark of a free one.
    #[inline]
    pub fn is_marked(&self) -> bool {
        // SAFETY: the page map has named the block.
        matches!(self.kind, Kind::Small(_)) && unsafe { Marker::get().is_on(self.start) }
    }
}

/// The live block that starts at `address`. If there is none, stops the program.
#[inline]
pub fn live_block(address: usize, call: Call) -> Block {
    match starting_at(address) {
        Some(block) if block.is_marked() && is_free(block) => {
            Fault::Freed.stop(call, address, Some(block.len))
        }
        Some(block) => block,
        None => diagnose(address, call),
    }
}

/// The block, live or marked, that starts at `address`.
#[inline]
pub fn starting_at(address: usize) -> Option<Block> {
    match ARENA.map().tenant(address) {
        Some(Tenant::Span { bin, block_size, .. }) => (ARENA
            .map()
            .entry(address)?
            .starts_small_block(address))
        .then_some(Block { start: address, len: block_size, kind: Kind::Small(bin) }),
        Some(Tenant::Large { start, len }) => {
            (start == address).then_some(Block { start, len, kind: Kind::Large })
        }
        None => {
            let len = ARENA.mappings().len_of(address).filter(|&len| len > 0)?;
            Some(Block { start: address, len, kind: Kind::Mapped })
        }
    }
}

/// The block, live or marked, in which `address` lies. This searches.
#[cold]
pub fn around(address: usize) -> Option<Block> {
    let granules =
        (address.saturating_sub(MAX_RUN)..=address).rev().step_by(1 << ARENA.map().granule_shift());
    // Entries on the way may be half written, so each is trusted only if it leads to a block that fits.
    let mut found = granules.take_while(|&at| ARENA.map().entry(at).is_some()).find_map(|at| {
        let start = match ARENA.map().tenant(at)? {
            Tenant::Span { start, block_size, .. } => address - (address - start).checked_rem(block_size)?,
            Tenant::Large { start, .. } => start,
        };
        starting_at(start).filter(|block| address < block.end())
    });
    if found.is_some() {
        return found;
    }
    ARENA.mappings().for_each(|mapping| {
        if mapping.contains(&address) {
            found = Some(Block { start: mapping.start, len: mapping.len(), kind: Kind::Mapped });
        }
    });
    found
}

/// Stops the program, for a pointer that is not the start of a block.
#[cold]
pub fn diagnose(address: usize, call: Call) -> ! {
    let block = around(address);
    let fault = match block {
        None if !was_ours(address) => Fault::Foreign,
        _ if !address.is_multiple_of(MIN_ALIGN) => Fault::Misaligned,
        Some(block) if !block.is_marked() => Fault::Interior,
        _ => Fault::Freed,
    };
    fault.stop(call, address, block.map(|block| block.len))
}

/// Whether `address` is free memory of the arena, or that of a mapping that was freed lately.
fn was_ours(address: usize) -> bool {
    let is_ours =
        || lifecycle::enter().is_none_or(|_pass| ARENA.state(address, address + 1).0 != PageState::NotOurs);
    ARENA.map().addresses().contains(&address) && is_ours()
        || ARENA.mappings().len_of(address / crate::os::memory::PAGE * crate::os::memory::PAGE) == Some(0)
}

/// Whether a marked block really is free. A program may copy a stale mark, from memory that it has
/// not initialised, to the very place where it counts; that is no fault.
#[cold]
fn is_free(block: Block) -> bool {
    let Kind::Small(bin) = block.kind else { return false };
    if lifecycle::enter().is_none() || deferred::any() {
        return true;
    }
    let (strategy, closed) = (lifecycle::heap().strategy, lifecycle::close());
    if starting_at(block.start).is_none_or(|now| !matches!(now.kind, Kind::Small(_)) || now.len != block.len)
    {
        return true;
    }
    // SAFETY: the page map names the block, and the heap is at rest.
    let mut free = unsafe { strategy.holds(&ARENA, bin, block.start) };
    let twins = (0..HOMES).map(|home| strategy.homes().twin(bin, home));
    threads::for_each_cache(&closed, |cache| {
        free |= twins.clone().flat_map(|bin| cache.blocks(bin)).any(|cached| cached == block.start)
    });
    // If it has lost its mark since, another thread has just taken it from its cache.
    free || !block.is_marked()
}
