//! How much a thread's cache holds: enough to make locks rare, and little enough that a thread which
//! goes to sleep keeps next to nothing from the others.
//!
//! A stack starts small, and doubles each time it runs empty or overflows, within a budget of bytes. The
//! bytes are not the whole cost, though: a cached block also keeps its span resident. So a cache shrinks
//! at the signs that a burst of frees is coming to its end.

use super::cache::{MOST_AT_FIRST, Owned};
use super::gate::Pass;
use super::{ARENA, bins, lifecycle, threads};
use crate::arena::{Bin, PAGE};
use crate::config;
use crate::strategy::{BINS, FAR};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// The bytes that caches may hold: each by itself, and all together unless that leaves too little each.
const MOST_BUDGET: usize = 2 << 20;
const LEAST_BUDGET: usize = 256 << 10;
const TOTAL_BUDGET: usize = 32 << 20;
/// The share of `POLYMALLOC_LIMIT` that one cache may hold.
const SHARE_OF_LIMIT: usize = 512;

/// The first refill takes whole cache lines, so that two threads' first blocks do not share one.
const FIRST_BYTES: usize = MOST_AT_FIRST * 16;
const FEWEST_BLOCKS: usize = 2;

/// A flush that frees less than this says nothing about how much the cache keeps resident.
const PINNED: usize = 64 << 10;
/// A thread is *draining* once it has freed this much, from all over the heap, while hardly anything
/// was allocated by anyone. Among other threads it then keeps no blocks at all.
const DRAINING: usize = 4 << 20;
/// By itself, once spans begin to empty, it keeps one block for this much of the burst: each may pin a page.
const BURST_PER_BLOCK: usize = 64 * PAGE;

/// Counts up by one for about this many bytes of refills, in all threads together.
const DEMAND_UNIT: usize = 256 << 10;
static DEMAND: AtomicUsize = AtomicUsize::new(0);

/// How large a stack may grow.
#[derive(Clone, Copy)]
struct Bound {
    blocks: usize,
    bytes: usize,
}

impl Bound {
    /// Enough to spread the cost of a lock.
    const BATCH: Self = Self { blocks: 1024, bytes: 32 << 10 };
    /// For a bin that frees many blocks and then wants them again: enough to hold them.
    const CYCLE: Self = Self { blocks: 8192, bytes: 256 << 10 };

    /// For another home's bin, which only gathers blocks to send back. A thread may have very many.
    fn outbound() -> Self {
        Self { blocks: Self::BATCH.blocks, bytes: budget() / 512 }
    }

    #[inline]
    fn capacity(self, block_size: usize) -> usize {
        (self.bytes >> block_size.ilog2()).clamp(FEWEST_BLOCKS, self.blocks)
    }
}

/// What a cache remembers of its use. All zero is no history.
pub struct History {
    misses: Cell<u16>,
    /// The bin that shrank last to make room in the budget.
    victim: Cell<Bin>,
    /// Bytes of refills that are not yet counted in [`DEMAND`].
    refilled: Cell<usize>,
    /// Bytes of scattered frees since [`DEMAND`] stood at `demand_seen`.
    scattered: Cell<usize>,
    demand_seen: Cell<usize>,
    /// For each bin, the blocks that have overflowed since it last ran empty.
    overflowed: [Cell<u16>; BINS],
}

impl History {
    /// Counts a trip to the slow path, and returns the count.
    #[inline]
    pub fn count_miss(&self) -> u16 {
        self.misses.set(self.misses.get().wrapping_add(1));
        self.misses.get()
    }

    /// Counts `bytes` of scattered frees, and says whether the thread is draining.
    #[inline]
    fn drains(&self, bytes: usize) -> bool {
        let demand = DEMAND.load(Relaxed);
        if self.demand_seen.replace(demand) != demand {
            self.scattered.set(0);
        }
        self.scattered.set(self.scattered.get() + bytes);
        self.scattered.get() >= DRAINING
    }
}

/// Puts a batch on an empty stack, if there is memory and the budget has room for the stack.
#[inline]
pub fn refill(pass: &Pass, cache: Owned, bin: Bin) {
    let (history, size) = (cache.history(), lifecycle::heap().strategy.block_size(bin));
    let cycles = history.overflowed[usize::from(bin)].replace(0) > 0;
    let is_first = cache.capacity(bin) == 0;
    if cycles || is_first {
        grow(pass, cache, bin, size, Bound::CYCLE);
    }
    let wanted = cache.capacity(bin).min(Bound::BATCH.capacity(size)) / 2;
    let count = cache.fill(pass, bin, wanted);
    if count == wanted && !cycles && !is_first {
        grow(pass, cache, bin, size, Bound::BATCH);
    }
    history.scattered.set(0);
    history.refilled.set(history.refilled.get() + count * size);
    if history.refilled.get() >= DEMAND_UNIT {
        history.refilled.set(0);
        DEMAND.fetch_add(1, Relaxed);
    }
}

/// Makes room on a full stack. Returns false if the cache is not to keep the block.
#[inline]
pub fn overflow(pass: &Pass, cache: Owned, bin: Bin) -> bool {
    let (history, size) = (cache.history(), lifecycle::heap().strategy.block_size(bin));
    let capacity = cache.capacity(bin);
    let outbound = !bins::is_at_home(bin);
    let flushed = if outbound { capacity } else { (capacity / 2).min(Bound::BATCH.blocks) };
    let draining = history.drains(if is_scattered(cache, bin) { flushed * size } else { 0 });
    // A lone thread sees the end of its own burst coming, below. One of several may be asleep by then.
    if draining && threads::active() > 1 {
        shrink_to(pass, cache, 0);
        return false;
    }
    let emptied = cache.flush(pass, bin, flushed);
    let overflowed = &history.overflowed[usize::from(bin)];
    overflowed.set(overflowed.get().saturating_add(flushed as u16));
    let most_blocks = if draining {
        history.scattered.get().max(ARENA.quota().used()) / BURST_PER_BLOCK
    } else {
        usize::MAX
    };
    if emptied >= PINNED && emptied > 4 * flushed * size {
        // Each of these blocks was the last in its span, so those still here keep far more memory
        // resident than they hold. That is how a burst ends when it is freed in no order.
        cache.set_capacity(pass, bin, (capacity / 4).max(FEWEST_BLOCKS));
    } else if capacity > Bound::BATCH.capacity(size) {
        if usize::from(overflowed.get()) > Bound::CYCLE.capacity(size) {
            // More has been freed than any stack could keep for the next cycle.
            cache.set_capacity(pass, bin, Bound::BATCH.capacity(size));
        }
    } else if emptied == 0 && cache.capacity_blocks() < most_blocks {
        grow(pass, cache, bin, size, if outbound { Bound::outbound() } else { Bound::BATCH });
    }
    if emptied > 0 {
        shrink_to(pass, cache, most_blocks);
    }
    cache.capacity(bin) > 0
}

/// Halves every stack until all together have room for at most `blocks`. Parked caches go first.
#[inline]
fn shrink_to(pass: &Pass, cache: Owned, blocks: usize) {
    while cache.capacity_blocks() > blocks {
        threads::evict_parked(pass, 0);
        (1..BINS as Bin).filter(|&bin| cache.capacity(bin) > 0).for_each(|bin| halve(pass, cache, bin));
    }
}

fn halve(pass: &Pass, cache: Owned, bin: Bin) {
    let half = cache.capacity(bin) / 2;
    cache.set_capacity(pass, bin, if half < FEWEST_BLOCKS { 0 } else { half });
}

/// Judges a stack by its two oldest blocks.
#[inline]
fn is_scattered(cache: Owned, bin: Bin) -> bool {
    let mut blocks = cache.blocks(bin);
    blocks.next().zip(blocks.next()).is_some_and(|(one, other)| one.abs_diff(other) > FAR)
}

/// Doubles a stack of blocks of `size`, as far as `bound` and the cache's budget allow.
#[inline]
fn grow(pass: &Pass, cache: Owned, bin: Bin, size: usize, bound: Bound) {
    let (history, capacity) = (cache.history(), cache.capacity(bin));
    if capacity >= bound.capacity(size) {
        return;
    }
    let wanted = if capacity == 0 { (FIRST_BYTES >> size.ilog2()).max(FEWEST_BLOCKS) } else { 2 * capacity };
    if cache.capacity_bytes() + (wanted - capacity) * size <= budget() {
        cache.set_capacity(pass, bin, wanted);
    } else if history.misses.get().is_multiple_of(16) {
        // The budget moves slowly towards the bins that miss.
        let mut others = (1..=BINS as Bin).map(|step| (history.victim.get() + step) % BINS as Bin);
        if let Some(victim) = others.find(|&other| other != bin && cache.capacity(other) > 0) {
            history.victim.set(victim);
            halve(pass, cache, victim);
        }
    }
}

/// The bytes that one thread's cache may hold.
fn budget() -> usize {
    let fair = (TOTAL_BUDGET >> threads::active().max(1).ilog2()).clamp(LEAST_BUDGET, MOST_BUDGET);
    config::get().limit.map_or(fair, |limit| fair.min(limit / SHARE_OF_LIMIT))
}
