//! Which thread has which cache, and with it which home.
//!
//! A thread gets its cache when it first allocates. When it ends, the cache is *parked* with its blocks
//! for the next new thread, which makes short-lived threads cheap. Only a few stay parked.

use super::cache::{BLANK_SLACK, Owned, SLOT};
use super::gate::{Closed, Pass};
use super::{bins, lifecycle};
use crate::os::buffer::{Buffer, Zeroable};
use crate::os::{Lock, thread};
use crate::strategy::HOMES;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

const MOST_PARKED: usize = 4;

/// A thread with no cache keeps a little state in its slot: how far into the blank memory it points.
/// It counts its frees there, because libc frees a few blocks in a thread that is past its destructors.
const STEP: usize = 16;
const FREES_BEFORE_CACHE: usize = 8;
const ENDED: usize = 2 * FREES_BEFORE_CACHE * STEP;
const _: () = assert!(ENDED <= BLANK_SLACK);

/// No thread has this id.
const PARKED: usize = 0;

#[derive(Clone, Copy)]
struct Tenancy {
    thread: usize,
    cache: Owned,
    home: usize,
}

// SAFETY: three integers. The registry uses only those that it has written.
unsafe impl Zeroable for Tenancy {}

struct Registry {
    tenancies: Buffer<Tenancy, 16>,
    len: usize,
    /// How many caches each home has that are not parked.
    residents: [u32; HOMES],
}

static REGISTRY: Lock<Registry> =
    Lock::new(Registry { tenancies: Buffer::EMPTY, len: 0, residents: [0; HOMES] });
/// How many caches are not parked.
static ACTIVE: AtomicUsize = AtomicUsize::new(0);

impl Registry {
    fn all(&mut self) -> &mut [Tenancy] {
        &mut self.tenancies[..self.len]
    }

    fn position(&mut self, thread: usize) -> Option<usize> {
        self.all().iter().rposition(|tenancy| tenancy.thread == thread)
    }

    fn claim(&mut self, thread: usize) -> Option<Tenancy> {
        // A cache under our own id is that of a dead thread, which began to allocate too late for its
        // exit hook to run, and whose stack we have been given.
        if let Some(index) = self.position(thread) {
            return Some(self.all()[index]);
        }
        let residents = self.residents;
        let parked = self.all().iter().enumerate().rev().filter(|(_, tenancy)| tenancy.thread == PARKED);
        let index = parked
            .min_by_key(|(_, tenancy)| residents[tenancy.home])
            .map(|(index, _)| index)
            .or_else(|| {
                self.tenancies.grow_to(self.len + 1)?;

                self.tenancies[self.len] = Tenancy { thread, cache: Owned::new(self.len > 1)?, home: 0 };

                self.len += 1;
                Some(self.len - 1)
            })?;
        let tenancy = &mut self.tenancies[index];
        // A parked cache keeps its home, whose blocks it holds, unless another home has fewer residents.
        let home = std::iter::once(tenancy.home).chain(0..HOMES).min_by_key(|&home| residents[home])?;
        (tenancy.thread, tenancy.home) = (thread, home);
        self.residents[home] += 1;
        ACTIVE.fetch_add(1, Relaxed);
        Some(*tenancy)
    }

    fn park(&mut self, index: usize) {
        let tenancy = &mut self.tenancies[index];
        if std::mem::replace(&mut tenancy.thread, PARKED) != PARKED {
            self.residents[tenancy.home] -= 1;
            ACTIVE.fetch_sub(1, Relaxed);
        }
    }

    /// Removes a parked cache, if more than `keep` are parked.
    fn evict(&mut self, keep: usize) -> Option<Owned> {
        let index = (self.len - ACTIVE.load(Relaxed) > keep).then(|| self.position(PARKED))??;
        self.len -= 1;
        self.tenancies.swap(index, self.len);

        Some(self.tenancies[self.len].cache)
    }
}

pub fn active() -> usize {
    ACTIVE.load(Relaxed)
}

/// The calling thread's cache, for an allocation. There is none in a thread that is ending.
#[inline]
pub fn cache_to_allocate() -> Option<Owned> {
    Owned::current().or_else(|| {
        let cache = attach()?;
        lifecycle::thread_started();
        Some(cache)
    })
}

/// The calling thread's cache, for a `free`. A thread that has not allocated gets one only after a few.
#[inline]
pub fn cache_to_free() -> Option<Owned> {
    Owned::current().or_else(|| {
        if SLOT.get() < thread::blank() + FREES_BEFORE_CACHE * STEP {
            SLOT.set(SLOT.get() + STEP);
            return None;
        }
        attach()
    })
}

#[cold]
fn attach() -> Option<Owned> {
    let hook = lifecycle::heap().exit_hook.filter(|_| SLOT.get() != thread::blank() + ENDED)?;
    let Tenancy { cache, home, .. } =
        lifecycle::enter().and_then(|_pass| REGISTRY.lock().claim(thread::id()))?;
    bins::settle(home);
    // In this order, because arming the hook may allocate.
    cache.make_current();
    hook.arm();
    Some(cache)
}

/// The exit hook. Whatever the thread allocates or frees after this goes straight to the strategy.
pub unsafe extern "C" fn detach(_: *mut std::ffi::c_void) {
    SLOT.set(thread::blank() + ENDED);
    // If a `fork` has stalled, the cache stays under our id until another thread has that.
    let Some(pass) = lifecycle::enter() else { return };
    let mut registry = REGISTRY.lock();
    if let Some(index) = registry.position(thread::id()) {
        registry.park(index);
    }
    drop(registry);
    evict_parked(&pass, MOST_PARKED);
}

/// Empties and unmaps parked caches until `keep` are left.
pub fn evict_parked(pass: &Pass, keep: usize) {
    while let Some(cache) = { REGISTRY.lock().evict(keep) } {
        cache.flush_all(pass);
        // SAFETY: it has left the registry, and no thread's slot names a parked cache.
        unsafe { cache.destroy() };
    }
}

/// In a child of `fork`, parks the caches of the threads that did not come along.
pub fn after_fork() {
    let (mut registry, own) = (REGISTRY.lock(), Owned::current());
    for index in 0..registry.len {
        if Some(registry.tenancies[index].cache) != own {
            registry.park(index);
        }
    }
}

pub fn for_each_cache(_: &Closed, mut visit: impl FnMut(Owned)) {
    REGISTRY.lock().all().iter().for_each(|tenancy| visit(tenancy.cache));
}
