//! What the kernel keeps behind the arena's addresses: mapping, huge pages, and giving memory back.
//!
//! Everything here is a system call, so the caller holds no lock. It has the memory to itself instead.

use super::pin::Pin;
use super::space::Space;
use super::units::{CHUNK, Run};
use crate::os::memory::{self, MapError};
use crate::tuning::MOST_HUGE_EDGES;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicUsize};

#[repr(C)]
pub struct Backing {
    /// All the bytes that have ever gone back.
    pub(crate) given_back: AtomicUsize,
    /// The bytes of the chunks that are mapped.
    mapped: AtomicUsize,
    /// About how many chunks have other advice than the one before.
    edges: AtomicIsize,
    pub(super) pin: Pin,
}

/// The stretches of `chunks` for which `wanted` holds.
pub fn stretches(chunks: Range<usize>, wanted: impl Fn(usize) -> bool) -> impl Iterator<Item = Range<usize>> {
    let mut at = chunks.start;
    std::iter::from_fn(move || {
        let start = (at..chunks.end).find(|&chunk| wanted(chunk))?;
        at = (start + 1..chunks.end).find(|&chunk| !wanted(chunk)).unwrap_or(chunks.end);
        Some(start..at)
    })
}

impl Backing {
    pub(super) const fn new() -> Self {
        Self {
            given_back: AtomicUsize::new(0),
            mapped: AtomicUsize::new(0),
            edges: AtomicIsize::new(0),
            pin: Pin::new(),
        }
    }

    pub fn given_back(&self) -> usize {
        self.given_back.load(Relaxed)
    }

    pub fn count_given_back(&self, len: usize) {
        self.given_back.fetch_add(len, Relaxed);
    }

    pub fn mapped(&self) -> usize {
        self.mapped.load(Relaxed)
    }

    /// Maps those of `chunks` that are not, and asks for huge pages in all or in none. A failure names the
    /// chunks that could not be mapped.
    pub(super) fn prepare(
        &self,
        space: &Space,
        chunks: Range<usize>,
        huge: bool,
    ) -> Result<(), (MapError, Range<usize>)> {
        let mut is_new = false;
        for missing in stretches(chunks.clone(), |chunk| !space.chunk(chunk).mapped.load(Relaxed)) {
            let addresses = space.range(Run::of_chunks(missing.clone()));
            if space.annex_at(missing.start * CHUNK).is_none() {
                memory::map_at(addresses.start, addresses.len()).map_err(|error| (error, missing.clone()))?;
            }
            missing.for_each(|chunk| space.chunk(chunk).mapped.store(true, Relaxed));
            self.mapped.fetch_add(addresses.len(), Relaxed);
            is_new = true;
        }
        // New memory has the system's default, which may be either.
        if is_new || chunks.clone().any(|chunk| space.chunk(chunk).advised.load(Relaxed) != huge) {
            self.advise(space, chunks.clone(), huge);
        }
        for chunk in chunks.map(|chunk| space.chunk(chunk)).filter(|chunk| chunk.advised.load(Relaxed)) {
            chunk.huge.store(true, Relaxed);
        }
        Ok(())
    }

    fn advise(&self, space: &Space, chunks: Range<usize>, huge: bool) {
        let huge = huge && self.edges.load(Relaxed) < MOST_HUGE_EDGES;
        let addresses = space.range(Run::of_chunks(chunks.clone()));
        memory::advise_huge(addresses.start, addresses.len(), huge);
        self.note_advice(space, chunks, huge);
    }

    fn note_advice(&self, space: &Space, chunks: Range<usize>, huge: bool) {
        let advised = |chunk| space.chunk(chunk).advised.load(Relaxed);
        let edges = || {
            (chunks.start.max(1)..=chunks.end).filter(|&chunk| advised(chunk - 1) != advised(chunk)).count()
                as isize
        };
        let before = edges();
        chunks.clone().for_each(|chunk| space.chunk(chunk).advised.store(huge, Relaxed));
        if edges() != before {
            self.edges.fetch_add(edges() - before, Relaxed);
        }
    }

    /// Asks for a huge page in a chunk that is in use. If it changes hands meanwhile, that costs only memory.
    pub fn offer_huge_page(&self, space: &Space, index: usize) {
        if self.edges.load(Relaxed) < MOST_HUGE_EDGES {
            space.chunk(index).huge.store(true, Relaxed);
            self.advise(space, index..index + 1, true);
        }
    }

    /// Gives back a part of one chunk. Returns whether its whole kernel pages now read as zero.
    ///
    /// # Safety
    /// The run is the caller's, and its contents are not wanted.
    pub unsafe fn discard_part(&self, space: &Space, run: Run) -> bool {
        let (index, chunk) = (run.start / CHUNK, space.chunk(run.start / CHUNK));
        // The kernel would otherwise fill the part in again, to make a huge page.
        if chunk.advised.load(Relaxed) && self.edges.load(Relaxed) < 2 * MOST_HUGE_EDGES {
            self.advise(space, index..index + 1, false);
        }
        // A split takes half as long while the huge page is whole.
        if chunk.huge.swap(false, Relaxed) {
            memory::split_huge(
                memory::whole_pages(space.range(run))
                    .start
                    .min(space.address(index * CHUNK) + CHUNK - memory::page_size()),
            );
        }
        // SAFETY: the caller says so.
        unsafe { memory::discard(space.range(run)) }
    }

    /// Unmaps chunks of the window. Returns whether it could.
    ///
    /// # Safety
    /// As for [`Self::discard`].
    unsafe fn unmap(&self, space: &Space, chunks: Range<usize>) -> bool {
        let addresses = space.range(Run::of_chunks(chunks.clone()));
        let note = |mapped| chunks.clone().for_each(|chunk| space.chunk(chunk).mapped.store(mapped, Relaxed));
        note(false);
        self.pin.await_release(space.base()..addresses.end);
        // SAFETY: the caller says so.
        let unmapped = unsafe { memory::unmap(addresses.start, addresses.len()) };
        note(!unmapped);
        unmapped
    }

    /// Gives back whole chunks, and if `unmap` the addresses too of those in the window.
    ///
    /// # Safety
    /// The chunks are the caller's, mapped and empty.
    pub(super) unsafe fn discard(&self, space: &Space, chunks: Range<usize>, unmap: bool) {
        let (run, headers) = (Run::of_chunks(chunks.clone()), chunks.clone().map(|chunk| space.chunk(chunk)));
        // SAFETY: the caller says so.
        unsafe {
            let unmapped = unmap && space.annex_at(run.start).is_none() && self.unmap(space, chunks.clone());
            // A huge page that is larger than a chunk would grow back over these from their neighbours.
            if !unmapped && memory::huge_page_size() > CHUNK {
                self.advise(space, chunks.clone(), false);
            }
            if !unmapped && !memory::discard(space.range(run)) {
                return;
            }
            space.discard_tables(run);
            if unmapped {
                self.mapped.fetch_sub(run.len, Relaxed);
                self.note_advice(space, chunks, false);
            }
            for chunk in headers {
                self.count_given_back(super::units::bytes_in(chunk.dirty.get()));
                chunk.dirty.set(0);
                chunk.huge.store(false, Relaxed);
            }
        }
    }
}
