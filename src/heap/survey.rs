//! Looking at the whole heap at once.

use super::identify::{self, Kind};
use super::{ARENA, lifecycle, threads};
use crate::arena::Bin;
use crate::os::thread;
use crate::strategy::{self, BINS, Extent, ExtentKind};

/// What the extents of a survey do not show.
pub struct Totals {
    /// The address at which the arena starts, and its length.
    pub base: usize,
    pub len: usize,
    /// How many blocks of each of home 0's bins, and of its twins, are in threads' caches.
    pub cached: [usize; BINS],
    /// The heap's own tables for the resident part of the arena, and the caches.
    pub metadata: usize,
    /// All the bytes of the arena that have ever been given back.
    pub given_back: usize,
    /// The most that pages in use and mappings have ever added up to.
    pub peak: usize,
    pub threads: usize,
}

/// Visits the arena in order of address, and then the mappings. Other threads that leave their fast
/// paths wait meanwhile. `visit` must not allocate.
pub fn survey(visit: &mut dyn FnMut(Extent)) -> Totals {
    let (strategy, closed) = (lifecycle::heap().strategy, lifecycle::close());
    let mut resident = 0;
    let mut count = |extent: Extent| {
        if !matches!(extent.kind, ExtentKind::Mapping | ExtentKind::Free { resident: false }) {
            resident += extent.len;
        }
        visit(extent);
    };
    // SAFETY: the gate is closed.
    unsafe { strategy::walk(&ARENA, strategy, &mut count) };
    let addresses = ARENA.map().addresses();
    let mut totals = Totals {
        base: addresses.start,
        len: addresses.len(),
        cached: [0; BINS],
        metadata: ARENA.table_bytes(resident),
        given_back: ARENA.given_back(),
        peak: ARENA.quota().peak(),
        threads: threads::active(),
    };
    threads::for_each_cache(&closed, |cache| {
        totals.metadata += cache.footprint();
        for bin in 0..BINS as Bin {
            totals.cached[strategy.homes().place(bin).0] += cache.blocks(bin).len();
        }
    });
    totals
}

/// Checks the invariants of the whole heap, and returns the first that does not hold, with an address.
/// No other thread may allocate or free meanwhile.
pub fn verify() -> Result<(), (&'static str, usize)> {
    let (strategy, closed) = (lifecycle::heap().strategy, lifecycle::close());
    // SAFETY: the gate is closed.
    let mut result = unsafe { strategy::verify(&ARENA, strategy) };
    threads::for_each_cache(&closed, |cache| {
        for (bin, address) in
            (0..BINS as Bin).flat_map(|bin| cache.blocks(bin).map(move |block| (bin, block)))
        {
            let is_twin = |other| strategy.homes().twin(other, 0) == strategy.homes().twin(bin, 0);
            let block = identify::starting_at(address)
                .filter(|block| matches!(block.kind, Kind::Small(other) if is_twin(other)));
            // SAFETY: the page map names the block, and the gate is closed.
            let is_held = || unsafe { strategy.holds(&ARENA, bin, address) };
            if !block.is_some_and(|block| block.is_marked() && !is_held()) {
                result = result.and(Err(("a cache holds marked blocks that were lent for its bin", address)));
            }
        }
    });
    result
}

/// Whether the caller is a signal handler that has interrupted a slow path of its own thread, as when
/// a handler calls `exit`. A survey would then wait for ever.
pub fn is_interrupted() -> bool {
    lifecycle::GATE.is_inside(thread::id())
}
