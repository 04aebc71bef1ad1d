//! Telling a watcher about new peaks, and about a sample of the allocations.

use super::instance::HEAP;
use super::sampling::SAMPLING;
use crate::arena::Block;
use crate::heap::{Found, Local, Request};
use crate::strategy::MAX_SMALL;
use crate::tuning::LONGEST_COUNTDOWN;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Called when the heap has grown a 32nd past its last peak; and when a free is about to take it a 32nd below
/// that peak, by when the program has written to its blocks. None of the heap's locks is held. It must keep `errno`.
static NEW_PEAK: OnceLock<fn()> = OnceLock::new();
static NEXT_PEAK: AtomicUsize = AtomicUsize::new(0);
/// A 32nd below the last peak, or zero once the heap has been seen to fall that far.
static END_OF_PEAK: AtomicUsize = AtomicUsize::new(0);

/// Later calls do nothing.
pub fn follow_peak(new_peak: fn()) {
    HEAP.policy().exact_count.set(1);
    let _ = NEW_PEAK.set(new_peak);
}

/// The one cold call, for a thread whose countdown has run out on a request for `size` bytes. If the block is
/// to be sampled, returns the bytes that it stands for.
#[inline(never)]
fn tick(local: &Local, size: usize) -> Option<usize> {
    let period = SAMPLING.tick();
    let chance = period.filter(|_| local.is_drawn()).map(|_| local.chance_of_draw(size));
    HEAP.tick(local, period.unwrap_or(LONGEST_COUNTDOWN));
    draw(local, size, if size > MAX_SMALL { 1.0 } else { chance? }, period?)
}

/// Samples one byte in a `period`, among requests that get here by this `chance`.
fn draw(local: &Local, size: usize, chance: f32, period: usize) -> Option<usize> {
    let overall = (size.max(1) as f32 / period as f32).min(chance);
    let is_drawn = local.has_slot() && local.random() as f32 <= overall / chance * u32::MAX as f32;
    is_drawn.then(|| if overall < 1.0 { (size.max(1) as f32 / overall) as usize } else { size })
}

/// Allocates a block for a request that has been counted down, and reports on it.
#[inline(always)]
pub fn allocate(local: &Local, request: Request) -> Option<Block> {
    let size = request.size;
    if SAMPLING.is_awaited() && !local.is_due() {
        // A thread that has gone quiet may be far from its next tick.
        tick(local, 0);
    }
    let weight = if local.is_due() {
        tick(local, size)
    } else {
        SAMPLING.period().filter(|_| size > MAX_SMALL).and_then(|period| draw(local, size, 1.0, period))
    };
    let sample = weight.and_then(|weight| Some((HEAP.allocate_apart(local, request)?, Some(weight))));
    let (block, weight) = sample.or_else(|| Some((HEAP.allocate(local, request)?, None)))?;
    report(block, size, weight);
    Some(block)
}

/// Reports on a large block that was resized without [`allocate`].
#[inline(always)]
pub fn note_resized(local: &Local, block: Block, size: usize) {
    report(block, size, SAMPLING.period().and_then(|period| draw(local, size, 1.0, period)));
}

#[inline(always)]
fn report(block: Block, size: usize, weight: Option<usize>) {
    if let Some(weight) = weight {
        SAMPLING.allocated(block.address(), size, weight, &raw const weight as usize);
    }
    if let Some(new_peak) = NEW_PEAK.get() {
        let (used, next) = (HEAP.used(), NEXT_PEAK.load(Relaxed));
        if used > next && NEXT_PEAK.compare_exchange(next, used + used / 32, Relaxed, Relaxed).is_ok() {
            END_OF_PEAK.store(used - used / 32, Relaxed);
            new_peak();
        }
    }
}

#[inline]
pub fn note_free(found: &Found) {
    if found.is_apart() {
        if END_OF_PEAK.load(Relaxed) != 0 {
            note_end_of_peak(found.len);
        }
        if SAMPLING.has_live_blocks() {
            SAMPLING.freed(found.start());
        }
    }
}

#[inline(never)]
fn note_end_of_peak(freed: usize) {
    if HEAP.used() < END_OF_PEAK.load(Relaxed) + freed && END_OF_PEAK.swap(0, Relaxed) != 0 {
        NEW_PEAK.get().inspect(|new_peak| new_peak());
    }
}
