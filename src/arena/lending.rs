//! The arena: it lends chunks to shards, takes them back, and returns to the kernel what stays idle.
//!
//! Its lock is the one thing that all shards share. It is held to flip a few bits, and never across a system
//! call: chunks are taken out of stock, changed, and put back.

use super::addresses::Geometry;
use super::annex::Plot;
use super::backing::{Backing, stretches};
use super::chunk::Chunk;
use super::mappings::Mappings;
use super::page_map::PageMap;
use super::policy::Policy;
use super::quota::Quota;
use super::secret::Secret;
use super::space::Space;
use super::stock::{State, Stock};
use super::units::{CHUNK, Density, bytes_in};
use crate::os::memory::{self, MapError};
use crate::os::{Mapping, SharedLock};
use crate::tuning::{ARENA_FLOOR, LARGEST_REUSED, MOST_OBSTACLES, WORTH_UNMAPPING};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// What a shard asks of the arena.
#[derive(Clone, Copy)]
pub struct Loan {
    pub chunks: usize,
    /// The first chunk, if only that will do.
    pub at: Option<usize>,
    pub density: Density,
    pub huge: bool,
    /// The blocks will be barely written, so what dense blocks left resident would be wasted on them.
    pub barely_written: bool,
}

#[repr(C)]
pub struct Arena {
    pub map: PageMap,
    pub policy: Policy,
    pub secret: Secret,
    pub quota: Quota,
    pub backing: Backing,
    pub mappings: Mappings,
    stock: SharedLock<Stock>,
}

fn state_of(chunk: &Chunk) -> State {
    match (chunk.mapped.load(Relaxed), chunk.dirty.get() != 0) {
        (false, _) => State::Unmapped,
        (true, false) => State::Clean,
        (true, true) => State::Idle,
    }
}

impl Arena {
    /// An arena that has no memory yet. [`Self::configure`] comes next.
    #[expect(clippy::new_without_default, reason = "an arena is made in a static")]
    pub const fn new() -> Self {
        Self {
            map: PageMap::new(),
            policy: Policy::new(),
            secret: Secret::new(),
            quota: Quota::new(),
            backing: Backing::new(),
            mappings: Mappings::new(),
            stock: SharedLock::new(Stock::new()),
        }
    }

    /// Sets the arena up. This makes no system call, and is done once, before any other use.
    pub fn configure(&self, geometry: Geometry) {
        self.secret.draw();
        self.space().configure(geometry);
    }

    #[inline(always)]
    pub fn space(&self) -> &Space {
        &self.map.space
    }

    #[inline]
    pub fn chunk(&self, chunk: usize) -> &Chunk {
        self.space().chunk(chunk)
    }

    /// Lends chunks in a row that are mapped, and have no owner yet.
    pub fn lend(&self, loan: Loan) -> Option<Range<usize>> {
        // The tables never shrink, so they must not grow for a loan that the kernel will refuse.
        let new = (loan.chunks * CHUNK).saturating_sub(self.backing.mapped());
        if new > LARGEST_REUSED {
            Mapping::new(new)?;
        }
        let mut obstacles = 0;
        loop {
            let chunks = self.take(loan, obstacles < MOST_OBSTACLES)?;
            self.wipe(chunks.clone(), loan);
            match self.backing.prepare(self.space(), chunks.clone(), loan.huge) {
                Ok(()) => return Some(chunks),
                // Something else is mapped there. What it touches stays taken, and is passed over.
                Err((MapError::Occupied, lost)) => self.restock(chunks.filter(|chunk| !lost.contains(chunk))),
                Err((MapError::Refused, _)) => {
                    self.restock(chunks);
                    return None;
                }
            }
            obstacles += 1;
        }
    }

    /// Takes chunks out of stock, and first has the tables describe them.
    fn take(&self, loan: Loan, may_lengthen: bool) -> Option<Range<usize>> {
        loop {
            let mut stock = self.stock.lock();
            let chunks = match loan.at {
                Some(first) => Some(first..first + loan.chunks)
                    .filter(|chunks| chunks.clone().all(|chunk| stock.state(chunk).is_some())),
                None => stock.find(loan.chunks),
            }?;
            if chunks.end <= self.space().chunks() {
                let fresh = (chunks.len() - stock.take(chunks.clone())) * CHUNK;
                let in_use = stock.taken_bytes();
                stock.budget.taken(chunks.len() * CHUNK);
                stock.budget.missed(fresh, in_use);
                return Some(chunks);
            }
            drop(stock);
            match if may_lengthen { self.space().map_tables(chunks.end) } else { Err(MapError::Occupied) } {
                Ok(()) => {
                    let _stock = self.stock.lock();
                    self.space().lengthen(chunks.end);
                    self.map.publish();
                }
                Err(MapError::Occupied) if loan.at.is_none() => self.add_annex(loan.chunks)?,
                Err(_) => return None,
            }
        }
    }

    /// Adds room for at least `chunks`. It adds half again if it can, so that annexes stay few.
    #[cold]
    fn add_annex(&self, chunks: usize) -> Option<()> {
        let (geometry, ample) = (self.space().window().geometry, self.backing.mapped() / CHUNK / 2);
        let plot = Plot::map(chunks.max(ample), geometry).or_else(|| Plot::map(chunks, geometry))?;
        let mut stock = self.stock.lock();
        let outcome = self.space().add_annex(plot, |withheld| {
            // A child of `fork` may find some taken already, by a thread that was in the middle of this.
            for chunk in withheld {
                stock.state(chunk).map(|_| stock.take(chunk..chunk + 1));
            }
        });
        drop(stock);
        outcome.ok()
    }

    /// The lowest stretches of chunks that are in stock, as far as the tables reach.
    pub fn gaps(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (stock, described) = (self.stock.lock(), self.space().chunks());
        let mut all = stock.gaps().take_while(|gap| gap.start <= described && described > 0);
        std::array::from_fn::<_, 32, _>(|_| all.next().map(|gap| [gap.start as u32, gap.end as u32]))
            .into_iter()
            .flatten()
            .map(|[start, end]| start as usize..end as usize)
    }

    /// Gives back what earlier blocks left, where that would only be in the way of the new ones.
    fn wipe(&self, chunks: Range<usize>, loan: Loan) {
        let is_in_the_way = |chunk| {
            let (chunk, dirty) = (self.chunk(chunk), bytes_in(self.chunk(chunk).dirty.get()));
            let keeps_out_huge_page = loan.huge && !chunk.huge.load(Relaxed) && dirty < CHUNK / 2;
            dirty > 0 && (keeps_out_huge_page || loan.barely_written && chunk.was_dense.load(Relaxed))
        };
        if self.policy.kept() < CHUNK {
            // SAFETY: we have taken the chunks, and dirty ones are mapped.
            stretches(chunks.clone(), is_in_the_way)
                .for_each(|stretch| unsafe { self.backing.discard(self.space(), stretch, false) });
        }
        chunks.for_each(|chunk| self.chunk(chunk).was_dense.store(loan.density == Density::Dense, Relaxed));
    }

    fn restock(&self, chunks: impl Iterator<Item = usize>) {
        let mut stock = self.stock.lock();
        chunks.for_each(|chunk| stock.put(chunk, state_of(self.chunk(chunk))));
    }

    /// Takes chunks back, and gives memory to the kernel if too much is idle.
    ///
    /// # Safety
    /// The arena lent them. They are empty, and have no owner.
    pub unsafe fn take_back(&self, chunks: impl Iterator<Item = usize>) {
        let mut stock = self.stock.lock();
        let freed = chunks.map(|chunk| stock.put(chunk, state_of(self.chunk(chunk)))).count() * CHUNK;
        let in_use = stock.taken_bytes();
        stock.budget.freed(freed, in_use);
        let allowance = self.policy.allowance(stock.budget.allowance(ARENA_FLOOR));
        let excess = stock.idle_bytes().saturating_sub(allowance);
        drop(stock);
        if excess > 0 {
            let (gone, refused) = self.purge(excess);
            self.stock.lock().budget.gave_back(gone, refused);
        }
    }

    /// Gives back `len` idle bytes, or all that there are. Returns how many went, and how many the kernel refused.
    pub fn purge(&self, len: usize) -> (usize, usize) {
        let (mut gone, mut refused, mut end) = (0, 0, usize::MAX);
        while gone + refused < len
            && let Some((chunks, idle, kept)) =
                self.give_back(end, Some((len - gone - refused).div_ceil(CHUNK)), false)
        {
            (gone, refused, end) = (gone + (idle - kept) * CHUNK, refused + kept * CHUNK, chunks.start);
        }
        (gone, refused)
    }

    /// Gives back every chunk in stock. If `all_addresses`, it unmaps them whatever that adds to the count of mappings.
    pub fn trim(&self, all_addresses: bool) {
        let mut end = usize::MAX;
        while let Some((chunks, ..)) = self.give_back(end, None, all_addresses) {
            end = chunks.start;
        }
    }

    /// Gives back one [`Stock::surplus`]. Returns it, and how many of its chunks were idle before and after.
    fn give_back(
        &self,
        end: usize,
        most: Option<usize>,
        unmap: bool,
    ) -> Option<(Range<usize>, usize, usize)> {
        let mut stock = self.stock.lock();
        let chunks = stock.surplus(end, most)?;
        let beside_a_gap = [chunks.start.wrapping_sub(1), chunks.end]
            .iter()
            .any(|&chunk| stock.state(chunk) == Some(State::Unmapped));
        let idle = stock.take(chunks.clone());
        drop(stock);
        let unmap = unmap || beside_a_gap || chunks.len() * CHUNK >= WORTH_UNMAPPING;
        if unmap || idle > 0 {
            // SAFETY: we have taken the chunks out of stock, where they were mapped.
            unsafe { self.backing.discard(self.space(), chunks.clone(), unmap) };
        }
        let kept = chunks.clone().filter(|&chunk| state_of(self.chunk(chunk)) == State::Idle).count();
        self.restock(chunks.clone());
        Some((chunks, idle, kept.min(idle)))
    }

    /// Ends a period: gives back what was idle throughout, and `also` more.
    pub fn age(&self, also: usize) {
        let mut stock = self.stock.lock();
        let unneeded = stock
            .end_period()
            .saturating_add(also)
            .min(stock.idle_bytes().saturating_sub(self.policy.kept()));
        stock.budget.outlived(unneeded);
        drop(stock);
        self.purge(unneeded);
    }

    /// Whether a chunk is ours, or has been and is still in stock. Otherwise something else is mapped there.
    pub fn has_had(&self, chunk: usize) -> bool {
        self.chunk(chunk).mapped.load(Relaxed) || self.stock.lock().state(chunk).is_some()
    }

    /// Runs `look` if the heap still has `block`'s memory, and keeps that mapped meanwhile. It may also decline.
    pub fn while_mapped<T>(&self, block: Range<usize>, look: impl FnOnce() -> T) -> Option<T> {
        let is_mapped = |address| {
            self.space().find(address).is_some_and(|offset| self.chunk(offset / CHUNK).mapped.load(Relaxed))
        };
        self.backing.pin.with(block.start, || {
            let is_ours = self.mappings.len_of(block.start) >= Some(block.len())
                || block.clone().step_by(CHUNK).chain([block.end - 1]).all(is_mapped);
            is_ours.then(look)
        })
    }

    /// Comes between taking the block at `address` off the list of mappings, and unmapping or moving it.
    pub fn await_looks(&self, address: usize) {
        self.backing.pin.await_release(address..address + 1);
    }

    /// The bytes of the idle chunks in stock.
    pub fn idle(&self) -> usize {
        self.stock.lock().idle_bytes()
    }

    /// Notes that a mapping of `len` bytes went back, which a program that cycles will want again.
    pub fn note_unmapped(&self, len: usize) {
        self.stock.lock().budget.gave_back(len, 0);
    }

    /// # Safety
    /// This is a new child of `fork`, and none of its threads is inside the arena.
    pub unsafe fn after_fork(&self) {
        self.backing.pin.clear();
        if self.stock.is_locked() {
            // SAFETY: the holder did not come along.
            unsafe { self.stock.force_unlock() };
            self.stock.lock().recount();
        }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        // SAFETY: blocks end with their arena.
        self.mappings.blocks().for_each(|block| _ = unsafe { memory::unmap(block.start, block.len()) });
    }
}
