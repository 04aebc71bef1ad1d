//! What a pointer from the program points to, and if that is no live block, what is wrong with it.

use super::cache::{Cache, StackId};
use super::large::large_at;
use super::local::Local;
use super::request::{Found, Kind};
use super::state::Heap;
use crate::arena::{Bin, Block, CHUNK, Entry, Marker, PAGE, Tag};
use crate::fault::{self, Call, Fault};
use crate::os::{futex, memory};
use crate::strategy::{MAX_SPAN, MIN_ALIGN};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

impl Heap {
    /// The page map's entry, if `address` is the start of a small block that is not marked as free. This finds
    /// nothing while the fast path is closed.
    ///
    /// # Safety
    /// If `pointer` is into this heap, it may be used to read there.
    #[inline(always)]
    pub unsafe fn live_small(&self, pointer: *mut u8, marker: Marker) -> Option<(Block, &Entry)> {
        let entry =
            self.map().fast_entry(pointer.addr()).filter(|entry| entry.starts_block(pointer.addr()))?;
        // SAFETY: the page map says that a block starts there.
        unsafe { Some((Block::from_ptr(pointer), entry)).filter(|&(block, _)| !marker.is_on(block)) }
    }

    /// The live block that starts at `address`. If there is none, stops the program.
    #[inline]
    pub fn live_block(&self, local: &Local, address: usize, call: Call) -> Found {
        self.expect_live(local, address, self.starting_at(local, address), call)
    }

    /// The same, given what [`Self::starting_at`] has `found` there.
    #[inline]
    fn expect_live(&self, local: &Local, address: usize, found: Option<Found>, call: Call) -> Found {
        match found {
            Some(found) if self.is_marked(&found) && self.is_free(local, &found) => {
                Fault::Freed.stop(call, address, Some(found.len))
            }
            Some(found) => found,
            None => self.diagnose(local, address, call),
        }
    }

    /// The length of the live block that starts at `address`. If there is none, stops the program.
    ///
    /// The program may have protected the whole pages of a block, so a mark that lies in one is not read. The span
    /// and the caller's own cache are asked instead.
    pub fn usable_size(&self, local: &Local, address: usize) -> usize {
        let page = memory::page_size();
        match self.starting_at(local, address) {
            Some(Found { block, len, kind: Kind::Small { tag, .. } })
                if address.is_multiple_of(page) && len >= page =>
            {
                let is_cached =
                    || self.enter(local).cache().is_some_and(|own| has_block(own.cache, tag, block));
                // A handler of `SIGABRT` may have been entered under the span's lock.
                if !fault::is_stopping()
                    && (is_cached() || self.span_holds(local, tag.bin(), address) != Some(false))
                {
                    Fault::Freed.stop(Call::UsableSize, address, Some(len));
                }
                len
            }
            found => self.expect_live(local, address, found, Call::UsableSize).len,
        }
    }

    /// Whether this is a small block with the mark of a free one.
    #[inline]
    pub fn is_marked(&self, found: &Found) -> bool {
        // SAFETY: the page map has named the block.
        matches!(found.kind, Kind::Small { .. }) && unsafe { self.map().marker().is_on(found.block) }
    }

    /// The block, live or marked, that starts at `address`.
    #[inline]
    pub fn starting_at(&self, local: &Local, address: usize) -> Option<Found> {
        let space = self.shards.arena.space();
        // A large block is looked for first, so that the page map's untouched pages stay so.
        let (len, kind) = if let Some(run) = large_at(space, address) {
            (run.len, Kind::Large)
        } else if let Some(entry) = self.map().entry(address).filter(|entry| entry.tag().0 != 0) {
            let (tag, hidden) = (entry.tag(), !entry.starts_block(address));
            if hidden && self.span_holds(local, tag.bin(), address) != Some(false) {
                return None;
            }
            (entry.block_size(), Kind::Small { tag, hidden })
        } else {
            (self.shards.arena.mappings.len_of(address).filter(|&len| len > 0)?, Kind::Mapped)
        };
        // SAFETY: the heap's tables have named the block.
        Some(Found { block: unsafe { Block::at(address) }, len, kind })
    }

    /// Whether the span has the block at `address`, as opposed to having lent it. `None` if no block of this bin
    /// starts there.
    pub(super) fn span_holds(&self, local: &Local, bin: Bin, address: usize) -> Option<bool> {
        // In a new child of `fork`, entering may move the span to another shard. So the tag is read afterwards.
        let _visit = self.enter(local);
        let tag =
            Some(self.map().entry(address)?.tag()).filter(|tag| tag.bin() == bin && tag.shard() != 0)?;
        let (class, mut shard) = (self.strategy().class(bin), self.shards.lock(tag.shard()));
        let start = self.map().entry(address).filter(|entry| entry.tag() == tag)?.span_start(address);
        let index =
            Some(address.checked_sub(start)?).filter(|offset| offset % class.size() == 0)? / class.size();
        let (_, work) = shard.class(class);
        (index < class.capacity()).then(|| class.capacity() > 1 && work.span_at(start).is_free(index))
    }

    /// The block, live or marked, in which `address` lies. This searches.
    #[cold]
    pub fn around(&self, local: &Local, address: usize) -> Option<Found> {
        let space = self.shards.arena.space();
        let holds = |start| self.starting_at(local, start).filter(|found| address < found.end());
        let in_arena = space.find(address).and_then(|offset| {
            // Entries on the way may be half written, so each is trusted only if it leads to a block that fits.
            let granules =
                (offset.saturating_sub(MAX_SPAN)..=offset).rev().step_by(1 << self.map().granule_shift());
            let small = granules.map(|at| space.address(at)).find_map(|at| {
                let entry = self.map().entry(at)?;
                holds(address.checked_sub(
                    address.checked_sub(entry.span_start(at))?.checked_rem(entry.block_size())?,
                )?)
            });
            small.or_else(|| {
                let start = (0..=offset / CHUNK).rev().find_map(|index| {
                    let below = if index == offset / CHUNK {
                        u128::MAX >> (127 - offset % CHUNK / PAGE)
                    } else {
                        u128::MAX
                    };
                    Some(
                        index * CHUNK
                            + (space.chunk(index).starts.get() & below).checked_ilog2()? as usize * PAGE,
                    )
                });
                holds(space.address(start?))
            })
        });
        in_arena.or_else(|| {
            holds(self.shards.arena.mappings.blocks().find(|block| block.contains(&address))?.start)
        })
    }

    /// What is wrong with a pointer that is not the start of a block, and the size of any block around it.
    #[cold]
    pub fn fault_of(&self, local: &Local, address: usize) -> (Fault, Option<usize>) {
        let found = self.around(local, address);
        let fault = match found {
            None if !self.was_ours(address) => Fault::Foreign,
            _ if !address.is_multiple_of(MIN_ALIGN) => Fault::Misaligned,
            Some(found) if !self.is_marked(&found) => Fault::Interior,
            _ => Fault::Freed,
        };
        (fault, found.map(|found| found.len))
    }

    /// Stops the program, for a pointer that is not the start of a block.
    #[cold]
    pub fn diagnose(&self, local: &Local, address: usize, call: Call) -> ! {
        let (fault, size) = self.fault_of(local, address);
        fault.stop(call, address, size)
    }

    /// Whether `address` is in the arena, or is that of a mapping that was freed lately.
    fn was_ours(&self, address: usize) -> bool {
        let arena = &self.shards.arena;
        arena.space().find(address).is_some_and(|offset| arena.has_had(offset / CHUNK))
            || arena.mappings.len_of(address / memory::page_size() * memory::page_size()) == Some(0)
    }

    /// Whether a marked block is free beyond doubt. A program may copy a stale mark, from memory that it has
    /// not initialised, to the very place where it counts; that is no fault.
    #[cold]
    fn is_free(&self, local: &Local, found: &Found) -> bool {
        let Kind::Small { tag, .. } = found.kind else { return false };
        let is_held = || self.span_holds(local, tag.bin(), found.start()) != Some(false);
        // A free block may move from a cache to its span, or the other way, while we look.
        is_held() || self.is_cached(tag, found.block) || is_held() || !self.is_marked(found)
    }

    fn is_cached(&self, tag: Tag, block: Block) -> bool {
        self.threads.slots().any(|slot| {
            let hold = |attempt| {
                if attempt > 0 {
                    futex::sleep(Duration::from_micros(100));
                }
                slot.hold()
            };
            let Some(held) = (0..100).find_map(hold) else { return false };
            // SAFETY: only the holder unmaps a cache.
            let cache = unsafe { Cache::at(held.cache.load(Relaxed)) };
            cache.is_some_and(|cache| has_block(cache, tag, block))
        })
    }
}

fn has_block(cache: Cache, tag: Tag, block: Block) -> bool {
    cache.holds(StackId::own(tag.bin()), block) || cache.holds(StackId::outbound(tag.bin()), block)
}
