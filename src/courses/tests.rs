//! Seeded runs of each allocator beside a model that follows the course's words and nothing cleverer.
//! First fit has its own, beside its structure.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::BadFree;
use super::bitmap_buddy::{BitmapBuddy, Pair};
use super::buckets::Buckets;
use super::buddy_slab::{BuddySlab, Policy};
use super::pools::Pools;

/// An allocator and its model. Both methods check that the two agree.
trait Twins {
    fn allocate(&mut self, size: usize) -> Option<usize>;
    /// Frees a live allocation.
    fn free(&mut self, place: usize);
    /// Frees on the allocator alone what is not live.
    fn free_stray(&mut self, place: usize) -> Result<(), BadFree>;
}

/// Grows and shrinks the heap in waves, with bad frees in between, and ends with it empty.
fn exercise(twins: &mut impl Twins, seed: u64, steps: usize, size: impl Fn(&mut Rng) -> usize) {
    let mut rng = Rng::with_seed(seed);
    let mut live = Vec::new();
    for step in 0..steps {
        let allocations_in_ten = if step * 4 / steps % 2 == 1 { 3 } else { 8 };
        if live.is_empty() || rng.u8(..10) < allocations_in_ten {
            live.extend(twins.allocate(size(&mut rng)));
            continue;
        }
        let place = live.swap_remove(rng.usize(..live.len()));
        let near = (place + (1 << rng.u8(..14))).wrapping_sub(1 << rng.u8(..14));
        if near != place && !live.contains(&near) {
            assert!(twins.free_stray(near).is_err());
        }
        twins.free(place);
        assert!(matches!(twins.free_stray(place), Err(BadFree::AlreadyFree | BadFree::Unmapped)));
    }
    live.into_iter().for_each(|place| twins.free(place));
}

/// As likely to be small as large.
fn any_size(rng: &mut Rng, max_order: u32) -> usize {
    let order = rng.u32(..=max_order);
    rng.usize(1..=1 << order)
}

struct ModelSlab {
    size: usize,
    taken: [bool; 64],
}

struct BuddySlabTwins {
    real: BuddySlab,
    policy: Policy,
    /// As (size, offset).
    holes: Vec<(usize, usize)>,
    block_sizes: BTreeMap<usize, usize>,
    slabs: BTreeMap<usize, ModelSlab>,
}

impl BuddySlabTwins {
    fn take_block(&mut self, request: usize) -> Option<usize> {
        let size = (request + 8).next_power_of_two().max(512);
        let (mut hole, offset) = *self.holes.iter().filter(|hole| hole.0 >= size).min()?;
        self.holes.retain(|hole| hole.1 != offset);
        while hole > size {
            hole /= 2;
            self.holes.push((hole, offset + hole));
        }
        self.block_sizes.insert(offset, size);
        Some(offset)
    }

    fn give_block(&mut self, mut offset: usize) {
        let mut size = self.block_sizes.remove(&offset).unwrap();
        while let Some(buddy) = self.holes.iter().position(|&hole| hole == (size, offset ^ size)) {
            self.holes.remove(buddy);
            (offset, size) = (offset & !size, size * 2);
        }
        self.holes.push((size, offset));
    }

    fn take_object(&mut self, size: usize) -> Option<usize> {
        let open = self.slabs.iter().find(|(_, slab)| slab.size == size && slab.taken.contains(&false));
        let start = open.map(|(&start, _)| start).or_else(|| self.take_block(64 * (size + 8)))?;
        let slab = self.slabs.entry(start).or_insert(ModelSlab { size, taken: [false; 64] });
        let object = slab.taken.iter().position(|taken| !taken).unwrap();
        slab.taken[object] = true;
        Some(start + 16 + object * (size + 8))
    }
}

impl Twins for BuddySlabTwins {
    fn allocate(&mut self, size: usize) -> Option<usize> {
        let expected = match self.policy {
            Policy::Buddy => self.take_block(size).map(|block| block + 8),
            Policy::Slab => self.take_object(size),
        };
        assert_eq!(self.real.allocate(size), expected);
        expected
    }

    fn free(&mut self, offset: usize) {
        assert_eq!(self.real.free(offset), Ok(()));
        let Some((&start, slab)) = self.slabs.range_mut(..offset).next_back() else {
            return self.give_block(offset - 8);
        };
        slab.taken[(offset - start - 16) / (slab.size + 8)] = false;
        if !slab.taken.contains(&true) {
            self.slabs.remove(&start);
            self.give_block(start);
        }
    }

    fn free_stray(&mut self, offset: usize) -> Result<(), BadFree> {
        self.real.free(offset)
    }
}

#[test]
fn buddy_and_slab_place_every_request_as_a_list_of_holes_does() {
    let memories: [(usize, &[(usize, usize)]); 3] = [
        (8 << 20, &[(8 << 20, 0)]),
        (512, &[(512, 0)]),
        ((1 << 20) + 4096 + 600, &[(1 << 20, 0), (4096, 1 << 20), (512, (1 << 20) + 4096)]),
    ];
    for policy in [Policy::Buddy, Policy::Slab] {
        for (seed, (size, holes)) in (0..9).zip(memories.iter().cycle()) {
            let real = BuddySlab::new(policy, *size).unwrap();
            let (block_sizes, slabs) = Default::default();
            let mut twins = BuddySlabTwins { real, policy, holes: holes.to_vec(), block_sizes, slabs };
            // A few sizes come often, so that their slabs fill.
            let request =
                |rng: &mut Rng| if rng.u8(..8) > 0 { 248 * rng.usize(..3) + 8 } else { any_size(rng, 19) };
            exercise(&mut twins, seed, 8000, request);
            twins.holes.sort_by_key(|hole| hole.1);
            assert_eq!(twins.holes, *holes);
        }
    }
}

struct BitmapTwins<'a> {
    real: BitmapBuddy,
    buffer: &'a mut [u8],
    /// For each smallest bucket, the offset that was returned for the block over it.
    owners: Vec<Option<usize>>,
}

impl Twins for BitmapTwins<'_> {
    fn allocate(&mut self, size: usize) -> Option<usize> {
        let (bucket, total) = (self.real.min_bucket, self.owners.len());
        let leaves = (0..).map(|level| 1 << level).find(|leaves| leaves * bucket >= size + 8).unwrap();
        let node = self.owners.chunks_exact(leaves).position(|node| node.iter().all(Option::is_none));
        let expected = node.map(|node| {
            let (block, buddy) = (node * leaves * bucket, (node ^ 1) * leaves * bucket);
            self.owners[node * leaves..][..leaves].fill(Some(block + 8));
            Pair { block, buddy: if leaves == total { block } else { buddy } }
        });
        assert_eq!(self.real.allocate(self.buffer, size), expected);
        expected.map(|pair| pair.block + 8)
    }

    fn free(&mut self, offset: usize) {
        assert_eq!(self.free_stray(offset), Ok(()));
        self.owners.iter_mut().filter(|owner| **owner == Some(offset)).for_each(|owner| *owner = None);
    }

    fn free_stray(&mut self, offset: usize) -> Result<(), BadFree> {
        self.real.free(self.buffer, offset)
    }
}

#[test]
fn the_bitmap_buddy_takes_the_leftmost_node_and_ends_as_new() {
    for levels in 0..=10 {
        for (misalignment, min_bucket) in [(0, 64), (1, 8), (7, 100)] {
            let real = BitmapBuddy { levels, min_bucket };
            let mut storage = vec![0xa5; misalignment + BitmapBuddy::buffer_size(levels)];
            let buffer = &mut storage[misalignment..];
            real.clear(buffer);
            let new = buffer.to_vec();
            let mut twins = BitmapTwins { real, buffer, owners: vec![None; 1 << levels] };
            exercise(&mut twins, levels.into(), 2000, |rng| any_size(rng, levels + min_bucket.ilog2()));
            assert_eq!(twins.buffer, new);
        }
    }
}

#[test]
fn the_bitmap_takes_at_most_two_bits_a_node() {
    for levels in 2..=super::bitmap_buddy::MAX_LEVELS {
        assert!(BitmapBuddy::buffer_size(levels) <= (2 * ((2usize << levels) - 1)).div_ceil(8), "{levels}");
    }
}

#[derive(Default)]
struct ModelPool {
    buffer_size: usize,
    /// The size asked for, by address.
    live: BTreeMap<usize, usize>,
    freed: Vec<usize>,
}

#[derive(Default)]
struct PoolTwins {
    real: Pools,
    model: Vec<ModelPool>,
}

impl PoolTwins {
    fn choose(&mut self, size: usize) -> Option<usize> {
        let need = size.next_multiple_of(4).max(8);
        let sizes: Vec<_> = self.model.iter().map(|pool| pool.buffer_size).collect();
        let usable = (0..sizes.len()).filter(|&id| sizes[id] >= need && self.model[id].live.len() < 2048);
        let best = usable.min_by_key(|&id| (sizes[id], id));
        if best.is_some_and(|id| sizes[id] <= 2 * size || sizes[id] == need) || sizes.len() == 20 {
            return best;
        }
        let largest = sizes.iter().max().filter(|&&largest| largest < need);
        let buffer_size = largest.map_or(need, |largest| need.max(2 * largest).min(8192));
        self.model.push(ModelPool { buffer_size, ..ModelPool::default() });
        Some(sizes.len())
    }

    fn check_snapshot(&self) {
        let snapshot = self.real.to_string();
        let numbers = snapshot.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
        let expected = self.model.iter().enumerate().flat_map(|(id, pool)| {
            let wasted = pool.live.values().map(|asked| pool.buffer_size - asked).sum();
            [id, pool.buffer_size, 2048, pool.live.values().sum(), pool.live.len(), wasted]
        });
        assert_eq!(numbers.collect::<Vec<usize>>(), expected.collect::<Vec<_>>());
    }
}

impl Twins for PoolTwins {
    fn allocate(&mut self, size: usize) -> Option<usize> {
        let (address, id) = (self.real.allocate(size).map(<*mut u8>::addr), self.choose(size));
        assert_eq!(address.is_some(), id.is_some());
        let (address, pool) = (address?, &mut self.model[id?]);
        assert_eq!((address % 16, address), (0, pool.freed.pop().unwrap_or(address)));
        assert_eq!(pool.live.range(address + 1 - pool.buffer_size..address + pool.buffer_size).count(), 0);
        pool.live.insert(address, size);
        if pool.live.len() % 256 == 1 {
            self.check_snapshot();
        }
        Some(address)
    }

    fn free(&mut self, address: usize) {
        assert_eq!(self.free_stray(address), Ok(()));
        let pool = self.model.iter_mut().find(|pool| pool.live.contains_key(&address)).unwrap();
        pool.live.remove(&address);
        pool.freed.push(address);
    }

    fn free_stray(&mut self, address: usize) -> Result<(), BadFree> {
        self.real.free(address as *mut u8)
    }
}

#[test]
fn pools_are_chosen_created_and_counted_by_the_three_rules() {
    for seed in 0..40 {
        let mut twins = PoolTwins::default();
        exercise(&mut twins, seed, if seed == 0 { 30_000 } else { 1000 }, |rng| any_size(rng, 13));
        twins.check_snapshot();
    }
}

#[test]
fn twenty_full_pools_refuse_until_a_buffer_is_freed() {
    let mut twins = PoolTwins::default();
    let buffers: Vec<_> = std::iter::from_fn(|| twins.allocate(24)).collect();
    assert_eq!(buffers.len(), 20 * 2048);
    twins.free(buffers[5000]);
    assert_eq!((twins.allocate(25), twins.allocate(1)), (None, Some(buffers[5000])));
}

#[derive(Default)]
struct BucketTwins {
    real: Buckets,
    /// Each page's bucket and live objects.
    pages: BTreeMap<usize, (usize, Vec<usize>)>,
}

impl BucketTwins {
    fn room(bucket: usize, objects: &[usize]) -> usize {
        (4080 / bucket).max(1) - objects.len()
    }

    fn check_metadata(&self, page: usize) {
        let (bucket, objects) = &self.pages[&page];
        // SAFETY: a page with a live object is mapped.
        assert_eq!(unsafe { *(page as *const [usize; 2]) }, [*bucket, Self::room(*bucket, objects) * bucket]);
    }
}

impl Twins for BucketTwins {
    fn allocate(&mut self, size: usize) -> Option<usize> {
        let buckets = (4..=11).map(|order| 1 << order).chain((1..).map(|pages| pages * 4096 - 16));
        let bucket = buckets.into_iter().find(|&bucket| bucket >= size).unwrap();
        let had_room = self.pages.values().any(|page| page.0 == bucket && Self::room(bucket, &page.1) > 0);
        let object = self.real.allocate(size).unwrap();
        // SAFETY: the object is ours and this long.
        unsafe { object.write_bytes(0xff, size) };
        let (address, page) = (object.expose_provenance(), object.addr() & !4095);
        assert_eq!(self.pages.contains_key(&page), had_room);
        assert!(if bucket <= 2048 { address > page && address % bucket == 0 } else { address == page + 16 });
        let (page_bucket, objects) = self.pages.entry(page).or_insert((bucket, Vec::new()));
        assert!(*page_bucket == bucket && !objects.contains(&address));
        objects.push(address);
        self.check_metadata(page);
        Some(address)
    }

    fn free(&mut self, address: usize) {
        assert_eq!(self.free_stray(address), Ok(()));
        let page = address & !4095;
        let (_, objects) = self.pages.get_mut(&page).unwrap();
        objects.retain(|&object| object != address);
        if objects.is_empty() {
            self.pages.remove(&page);
            assert_eq!(self.free_stray(address), Err(BadFree::Unmapped));
        } else {
            self.check_metadata(page);
        }
    }

    fn free_stray(&mut self, address: usize) -> Result<(), BadFree> {
        self.real.free(address as *mut u8)
    }
}

#[test]
fn buckets_fill_a_page_before_mapping_another_and_drop_empty_ones() {
    for seed in 0..4 {
        let edge = |rng: &mut Rng| rng.choice([16, 1024, 2048, 4080, 8176]).unwrap() + rng.usize(..2);
        exercise(&mut BucketTwins::default(), seed, 8000, |rng| {
            if rng.u8(..8) == 0 { edge(rng) } else { any_size(rng, 14) }
        });
    }
}
