//! Telling the layer above about new peaks and about a sample of the allocations.
//!
//! A sampled block is allocated as a large one, whatever its size. Freeing it then takes the slow path
//! of its own accord, and the fast path need not look out for it.

use super::blocks::{self, Request};
use super::cache::{Cache, Owned};
use super::{ARENA, bins, identify, lifecycle, threads};
use crate::os::process;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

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
static SAMPLING: AtomicBool = AtomicBool::new(false);
/// The sizes that [`between_samples`] serves: none unless sampling is all that has closed the fast path.
static COUNTED_BELOW: AtomicUsize = AtomicUsize::new(0);
/// The bytes that all samples so far stand for.
static SAMPLED: AtomicUsize = AtomicUsize::new(0);
static NEXT_PEAK: AtomicUsize = AtomicUsize::new(0);
/// A 32nd below the last peak, or zero once the heap has been seen to fall that far.
static END_OF_PEAK: AtomicUsize = AtomicUsize::new(0);

/// Installs the process's observer. Later calls do nothing.
pub fn observe(observer: Observer) {
    let samples = observer.sampled.is_some();
    if OBSERVER.set(observer).is_ok() && samples {
        SAMPLING.store(true, SeqCst);
        bins::close_fast_path();
        if !lifecycle::heap().full_checks {
            COUNTED_BELOW.store(SHORTEST_PERIOD / 2, Relaxed);
        }
    }
}

#[inline]
pub fn is_sampling() -> bool {
    SAMPLING.load(SeqCst)
}

/// The fast path with a countdown, for nearly all requests while sampling. It needs no stack frame.
#[inline(always)]
pub fn between_samples(size: usize) -> Option<usize> {
    if size >= COUNTED_BELOW.load(Relaxed) {
        return None;
    }
    let until = Owned::current()?.until_sample();
    let left = until.get();
    if left <= size {
        return None;
    }
    let block = Cache::current().pop(bins::watched(size)?)?;
    until.set(left - size);
    Some(block)
}

/// Allocates a block, and reports on it.
#[inline(always)]
pub fn allocate(request: Request) -> Option<usize> {
    let weight = draw(request.size);
    let block = if weight.is_some() { blocks::allocate_large(request) } else { blocks::allocate(request) }?;
    report(block, request.size, weight);
    Some(block)
}

/// Reports on a large block that was resized without [`allocate`].
#[inline(always)]
pub fn note_resized(block: usize, size: usize) {
    report(block, size, draw(size));
}

#[inline(always)]
fn report(block: usize, size: usize, weight: Option<usize>) {
    if let Some(weight) = weight
        && let Some(sampled) = OBSERVER.get().and_then(|observer| observer.sampled)
    {
        SAMPLED.fetch_add(weight, Relaxed);
        sampled(block, size, weight, &raw const weight as usize);
    }
    note_growth();
}

#[inline]
pub fn note_free(block: usize) {
    if let Some(observer) = OBSERVER.get() {
        observer.before_free(block);
    }
}

#[inline]
pub fn note_growth() {
    if let Some(new_peak) = OBSERVER.get().and_then(|observer| observer.new_peak) {
        let (used, next) = (ARENA.quota().used(), NEXT_PEAK.load(Relaxed));
        if used > next && NEXT_PEAK.compare_exchange(next, used + used / 32, Relaxed, Relaxed).is_ok() {
            END_OF_PEAK.store(used - used / 32, Relaxed);
            unless_forking(new_peak);
        }
    }
}

impl Observer {
    #[inline(never)]
    fn before_free(&self, block: usize) {
        if let (Some(new_peak), end @ 1..) = (self.new_peak, END_OF_PEAK.load(Relaxed))
            && identify::starting_at(block).is_some_and(|block| ARENA.quota().used() < end + block.len)
            && END_OF_PEAK.swap(0, Relaxed) != 0
        {
            unless_forking(new_peak);
        }
        if let Some(freed) = self.freed {
            freed(block);
        }
    }
}

/// A survey waits for a `fork` to end, and one that has stalled may be waiting for this thread.
#[cold]
fn unless_forking(survey: fn()) {
    if lifecycle::enter().is_some() {
        survey();
    }
}

/// Decides whether to sample an allocation, and if so returns the bytes that it stands for.
///
/// Gaps are drawn evenly from a half to one and a half periods. That cannot fall into step with a loop,
/// and estimates far more tightly than exponential gaps do. A block that could span a gap stands for itself.
#[inline]
fn draw(size: usize) -> Option<usize> {
    if !is_sampling() {
        return None;
    }
    let sampled = SAMPLED.load(Relaxed);
    let period = (sampled / 4096).clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
    if size >= period / 2 {
        return Some(size);
    }
    let until = threads::cache_to_allocate()?.until_sample();
    let random = || process::random(sampled ^ until.as_ptr() as usize) % period;
    let left = if until.get() == 0 { 1 + random() } else { until.get() };
    if left > size {
        until.set(left - size);
        return None;
    }
    until.set(left + period / 2 + random() - size);
    Some(period)
}
