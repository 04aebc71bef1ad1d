//! Telling a watcher about new peaks, and about a sample of the allocations.

use super::instance::HEAP;
use crate::arena::Block;
use crate::heap::{Found, Local, Request};
use crate::strategy::MAX_SMALL;
use crate::tuning::LONGEST_COUNTDOWN;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// Each function is called with none of the heap's locks held, on the thread that allocates or frees.
/// It must keep `errno`.
pub struct Observer {
    /// The heap has grown a 32nd past its last peak; or a free is about to take it a 32nd below that peak,
    /// by when the program has written to its blocks.
    pub new_peak: Option<fn()>,
    /// A block was sampled: its address, its size, the bytes of allocation that it stands for, and an
    /// address in the stack frame of the slow path.
    pub sampled: Option<fn(usize, usize, usize, usize)>,
    /// A block that may have been sampled is about to be freed or resized.
    pub freed: Option<fn(usize)>,
}

/// The mean bytes between samples. It starts short, so that a small program gets enough samples, and
/// lengthens as they add up, so that a busy one pays little.
const SHORTEST_PERIOD: usize = 128 << 10;
const LONGEST_PERIOD: usize = 1 << 20;

static OBSERVER: OnceLock<Observer> = OnceLock::new();
/// The bytes that all samples so far stand for.
static SAMPLED: AtomicUsize = AtomicUsize::new(0);
static NEXT_PEAK: AtomicUsize = AtomicUsize::new(0);
/// A 32nd below the last peak, or zero once the heap has been seen to fall that far.
static END_OF_PEAK: AtomicUsize = AtomicUsize::new(0);

/// Installs the process's observer. Later calls do nothing.
pub fn observe(observer: Observer) {
    if observer.new_peak.is_some() {
        HEAP.policy().exact_count.set(1);
    }
    let _ = OBSERVER.set(observer);
}

/// The mean bytes between samples, while sampling is on.
#[inline]
fn period() -> Option<usize> {
    OBSERVER.get()?.sampled.map(|_| (SAMPLED.load(Relaxed) / 4096).clamp(SHORTEST_PERIOD, LONGEST_PERIOD))
}

/// The one cold call, for a thread whose countdown has run out on a request for `size` bytes. If the block is
/// to be sampled, returns the bytes that it stands for.
#[inline(never)]
fn tick(local: &Local, size: usize) -> Option<usize> {
    let period = period();
    let chance = period.map(|_| local.chance_of_tick(size));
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
    let weight = if local.is_due() {
        tick(local, size)
    } else {
        period().filter(|_| size > MAX_SMALL).and_then(|period| draw(local, size, 1.0, period))
    };
    let sample = weight.and_then(|weight| Some((HEAP.allocate_apart(local, request)?, Some(weight))));
    let (block, weight) = sample.or_else(|| Some((HEAP.allocate(local, request)?, None)))?;
    report(block, size, weight);
    Some(block)
}

/// Reports on a large block that was resized without [`allocate`].
#[inline(always)]
pub fn note_resized(local: &Local, block: Block, size: usize) {
    report(block, size, period().and_then(|period| draw(local, size, 1.0, period)));
}

#[inline(always)]
fn report(block: Block, size: usize, weight: Option<usize>) {
    let Some(observer) = OBSERVER.get() else { return };
    if let (Some(weight), Some(sampled)) = (weight, observer.sampled) {
        SAMPLED.fetch_add(weight, Relaxed);
        sampled(block.address(), size, weight, &raw const weight as usize);
    }
    if let Some(new_peak) = observer.new_peak {
        let (used, next) = (HEAP.used(), NEXT_PEAK.load(Relaxed));
        if used > next && NEXT_PEAK.compare_exchange(next, used + used / 32, Relaxed, Relaxed).is_ok() {
            END_OF_PEAK.store(used - used / 32, Relaxed);
            new_peak();
        }
    }
}

#[inline]
pub fn note_free(found: &Found) {
    if let Some(observer) = OBSERVER.get().filter(|_| found.is_apart()) {
        observer.before_free(found);
    }
}

impl Observer {
    #[inline(never)]
    fn before_free(&self, found: &Found) {
        if let (Some(new_peak), end @ 1..) = (self.new_peak, END_OF_PEAK.load(Relaxed))
            && HEAP.used() < end + found.len
            && END_OF_PEAK.swap(0, Relaxed) != 0
        {
            new_peak();
        }
        if let Some(freed) = self.freed {
            freed(found.start());
        }
    }
}
