//! A walk over a whole heap, and a check of its invariants. Nothing may change the heap meanwhile.

use super::{Occupancy, Strategy};
use crate::arena::mark::Marker;
use crate::arena::{Arena, Bin, PAGE, PageState, Tenant};

/// A stretch of memory that is all of one kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub address: usize,
    pub len: usize,
    pub kind: ExtentKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentKind {
    /// Small blocks of one size, with home 0's bin for it. `lent` of them are in use or in a thread's cache.
    Span {
        bin: Bin,
        block_size: usize,
        capacity: usize,
        lent: usize,
    },
    /// One block in the arena.
    Large,
    Free {
        resident: bool,
    },
    /// One block with a mapping of its own.
    Mapping,
}

/// Visits the arena in order of address, and then the mappings in no order.
///
/// # Safety
/// `strategy` is the one that serves `arena`, and no other thread is inside either.
pub unsafe fn walk(arena: &Arena, strategy: &dyn Strategy, visit: &mut dyn FnMut(Extent)) {
    let (all, granule) = (arena.map().addresses(), 1 << arena.map().granule_shift());
    let mut address = all.start;
    while address < all.end {
        let (state, end) = arena.state(address, all.end);
        while address < end {
            let (len, kind) = match (state, arena.map().tenant(address)) {
                (PageState::Unmapped | PageState::NotOurs, _) => break,
                (PageState::InUse, Some(Tenant::Large { len, .. })) => (len, ExtentKind::Large),
                (PageState::InUse, Some(Tenant::Span { start, bin, block_size })) => {
                    // SAFETY: the page map names the span, and the heap is at rest.
                    let Occupancy { len, capacity, lent } = unsafe { strategy.occupancy(arena, bin, start) };
                    (len, ExtentKind::Span { bin: strategy.homes().twin(bin, 0), block_size, capacity, lent })
                }
                (PageState::InUse, None) => {
                    let next = (address..end).step_by(granule).find(|&at| arena.map().tenant(at).is_some());
                    (next.unwrap_or(end) - address, ExtentKind::Free { resident: true })
                }
                _ => (end - address, ExtentKind::Free { resident: state == PageState::Idle }),
            };
            visit(Extent { address, len, kind });
            address += len;
        }
        address = address.max(end);
    }
    arena.mappings().for_each(|block| {
        visit(Extent { address: block.start, len: block.len(), kind: ExtentKind::Mapping })
    });
}

/// Checks that the page map, the strategy's records, the marks and the quota all tell the same story.
/// Returns the first invariant that does not hold, and where.
///
/// # Safety
/// As for [`walk`].
pub unsafe fn verify(arena: &Arena, strategy: &dyn Strategy) -> Result<(), (&'static str, usize)> {
    let (mut result, mut used, mut counted_to) = (Ok(()), 0, 0);
    let mut visit = |extent: Extent| {
        let end = extent.address + extent.len;
        match extent.kind {
            ExtentKind::Free { .. } => {}
            ExtentKind::Mapping => used += extent.len,
            ExtentKind::Span { .. } | ExtentKind::Large => {
                used += end.next_multiple_of(PAGE) - counted_to.max(extent.address / PAGE * PAGE);
                counted_to = end.next_multiple_of(PAGE);
            }
        }
        // SAFETY: the caller keeps the heap at rest.
        result = result
            .and(unsafe { verify_extent(arena, strategy, extent) }.map_err(|what| (what, extent.address)));
    };
    // SAFETY: the caller says so.
    unsafe { walk(arena, strategy, &mut visit) };
    result?;
    if used == arena.quota().used() {
        Ok(())
    } else {
        Err(("the pages in use are those that hold blocks", used))
    }
}

/// # Safety
/// `extent` comes from a walk that is under way.
unsafe fn verify_extent(arena: &Arena, strategy: &dyn Strategy, extent: Extent) -> Result<(), &'static str> {
    let expect = |holds, what| if holds { Ok(()) } else { Err(what) };
    let (start, end) = (extent.address, extent.address + extent.len);
    let owner = (!matches!(extent.kind, ExtentKind::Free { .. })).then_some(start);
    if extent.kind == ExtentKind::Mapping {
        return Ok(());
    }
    for tenant in
        (start..end).step_by(1 << arena.map().granule_shift()).filter_map(|at| arena.map().tenant(at))
    {
        let (Tenant::Span { start, .. } | Tenant::Large { start, .. }) = tenant;
        expect(owner == Some(start), "a granule's entry names what covers it")?;
    }
    expect(
        owner.is_none() || arena.state(start, end) == (PageState::InUse, end),
        "blocks lie in claimed pages",
    )?;
    let ExtentKind::Span { bin, block_size, capacity, lent } = extent.kind else { return Ok(()) };
    expect(lent > 0, "an empty span has gone back")?;
    expect(block_size == strategy.block_size(bin), "the page map has the bin's size")?;
    let mut not_held = 0;
    for block in (start..).step_by(block_size).take(capacity) {
        if arena.map().entry(block).is_some_and(|entry| entry.starts_small_block(block)) {
            // SAFETY: the page map names the block, and the heap is at rest.
            let held = unsafe { strategy.holds(arena, bin, block) };
            // SAFETY: as above.
            expect(!held || unsafe { Marker::get().is_on(block) }, "a free block has its mark")?;
            not_held += usize::from(!held);
        }
    }
    expect(not_held == lent, "a span's count agrees with its blocks")
}
