//! Each strategy on an arena of its own, against a shadow model.

use super::*;
use crate::arena::mark::{self, Marker};
use crate::arena::{MAX_RUN, Options, PAGE};
use crate::structures::buddy::{Node, Shape};
use std::collections::{BTreeMap, BTreeSet};

fn arena_for(strategy: &dyn Strategy, options: Options) -> Box<Arena> {
    let arena = Box::new(Arena::new());
    arena.configure(strategy.geometry(), options);
    arena
}

/// The blocks that are out, by address, as (length, bin or zero). Each is stamped at both ends.
struct Model<'a> {
    arena: &'a Arena,
    strategy: &'a dyn Strategy,
    live: BTreeMap<usize, (usize, Bin)>,
    rng: fastrand::Rng,
}

impl Model<'_> {
    fn add(&mut self, start: usize, len: usize, bin: Bin) {
        let before = self.live.range(..start + len).next_back();
        assert!(before.is_none_or(|(other, (len, _))| other + len <= start), "blocks overlap");
        self.live.insert(start, (len, bin));
        // SAFETY: the block is ours.
        [start, start + len - 8].into_iter().for_each(|at| unsafe { *(at as *mut usize) = start });
    }

    fn remove(&mut self, start: usize) -> (usize, Bin) {
        let (len, bin) = self.live.remove(&start).unwrap();
        // SAFETY: the block is ours.
        assert_eq!(unsafe { [start, start + len - 8].map(|at| *(at as *const usize)) }, [start; 2]);
        (len, bin)
    }

    fn allocate(&mut self) {
        let octave = if self.rng.u8(..20) == 0 { self.rng.u32(..22) } else { self.rng.u32(..13) };
        let align = if self.rng.u8(..8) == 0 { 16 << self.rng.u32(..14) } else { 16 };
        let size = self.rng.usize(1..=2 << octave).next_multiple_of(align.min(PAGE));
        match (size <= MAX_SMALL && align <= PAGE).then(|| self.strategy.bin_for(size, align)).flatten() {
            Some(bin) => {
                let bin = self.strategy.homes().twin(bin, self.rng.usize(..HOMES));
                let mut out = vec![0; self.rng.usize(1..=(MAX_SMALL / size).min(100))];
                let count = self.strategy.refill(self.arena, bin, &mut out);
                for &block in &out[out.len() - count..] {
                    let entry = self.arena.map().entry(block).unwrap();
                    assert!(entry.starts_small_block(block) && block % align == 0);
                    assert!(entry.bin() == bin && entry.block_size() >= size);
                    // SAFETY: the block is ours.
                    unsafe {
                        assert!(Marker::get().is_on(block));
                        mark::erase(block);
                    }
                    self.add(block, entry.block_size(), bin);
                }
            }
            None => {
                let len = self.strategy.source().round(size);
                let Some(run) = self.strategy.source().allocate(self.arena, len, align) else { return };
                assert_eq!(run.start % align, 0);
                for at in (run.start..run.start + len).step_by(1024).filter(|at| !run.dirty.contains(at)) {
                    // SAFETY: the block is ours.
                    assert_eq!(unsafe { *(at as *const [usize; 2]) }, [0; 2], "clean memory is zero");
                }
                self.arena.map().publish_large(run.start, len);
                self.add(run.start, len, 0);
            }
        }
    }

    /// Frees some blocks of one bin, or resizes or frees a large block.
    fn free(&mut self) {
        let from = self.rng.usize(self.arena.map().addresses());
        let Some((&start, &(len, bin))) = self.live.range(from..).chain(&self.live).next() else { return };
        let source = self.strategy.source();
        if bin != 0 {
            let near = self.live.range(start..).take(300).filter(|(_, block)| block.1 == bin);
            let mut blocks: Vec<_> = near.map(|(&block, _)| block).collect();
            self.rng.shuffle(&mut blocks);
            blocks.truncate(self.rng.usize(1..200));
            for &block in &blocks {
                self.remove(block);
                // SAFETY: the block was ours.
                unsafe { Marker::get().put_on(block) };
            }
            // SAFETY: the blocks were ours.
            unsafe { self.strategy.flush(self.arena, bin, &blocks) };
            return;
        }
        self.remove(start);
        let mut new_len =
            if self.rng.bool() { source.round(self.rng.usize(1..2 * len).min(MAX_RUN)) } else { 0 };
        if new_len > len && !source.extend(self.arena, start..start + len, new_len) {
            new_len = len;
        }
        self.arena.map().publish_large(start, new_len);
        if new_len < len {
            // SAFETY: the block was ours.
            unsafe { source.free(self.arena, start + new_len..start + len) };
        }
        if new_len > 0 {
            self.add(start, new_len, 0);
        }
    }

    fn verify(&self) {
        let (mut lent, mut large) = (0, 0);
        let mut count = |extent: Extent| match extent.kind {
            ExtentKind::Span { lent: blocks, .. } => lent += blocks,
            ExtentKind::Large => large += 1,
            _ => {}
        };
        // SAFETY: this thread has the heap to itself.
        unsafe {
            assert_eq!(verify(self.arena, self.strategy), Ok(()));
            walk(self.arena, self.strategy, &mut count);
        }
        let model_large = self.live.values().filter(|block| block.1 == 0).count();
        assert_eq!((lent, large), (self.live.len() - model_large, model_large));
    }
}

/// Runs random operations and frees everything. Returns the length that the arena reached.
fn exercise(strategy: &dyn Strategy, seed: u64, options: Options) -> usize {
    let arena = arena_for(strategy, options);
    let mut model =
        Model { arena: &arena, strategy, live: BTreeMap::new(), rng: fastrand::Rng::with_seed(seed) };
    for step in 0..6000 {
        if step == 0 || model.rng.u8(..10) < [8, 3][step / 1500 % 2] {
            model.allocate()
        } else {
            model.free()
        }
        match step % 1000 {
            300 => arena.trim(),
            600 => arena.unmap_free(),
            _ => {}
        }
        if step % 250 == 0 {
            model.verify();
        }
        assert!(arena.quota().used() + arena.idle() <= options.limit.unwrap_or(usize::MAX));
    }
    while !model.live.is_empty() {
        model.free();
    }
    model.verify();
    assert_eq!(arena.quota().used(), 0);
    arena.map().addresses().len()
}

const VARIANTS: [Options; 3] = [
    Options::DEFAULT,
    Options { limit: Some(8 << 20), ..Options::DEFAULT },
    Options { purge_at_once: true, never_huge: true, ..Options::DEFAULT },
];

/// Checks that `holes` are the whole trees of an arena of `len` bytes.
fn assert_whole(mut holes: Vec<Node>, len: usize) {
    holes.sort_by_key(|hole| hole.offset);
    assert_eq!(holes, Vec::from_iter(Shape::new(4, MAX_RUN.ilog2()).blocks_of(0..len)));
}

#[test]
fn bucket_agrees_with_the_model() {
    for (seed, options) in (0..).zip(VARIANTS) {
        exercise(&Bucket::new(), seed, options);
    }
}

#[test]
fn buddy_agrees_with_the_model_and_ends_whole() {
    for (seed, options) in (0..).zip(VARIANTS) {
        let strategy = BuddyHeap::new();
        let len = exercise(&strategy, seed, options);
        assert_whole(strategy.source.0.lock().holes(), len);
    }
}

#[test]
fn slab_agrees_with_the_model_and_returns_every_slab_to_the_tree() {
    for (seed, options) in (0..).zip(VARIANTS) {
        let strategy = Slabs::new();
        let len = exercise(&strategy, seed, options);
        assert_whole(strategy.source.0.lock().holes(), len);
    }
}

#[test]
fn pool_agrees_with_the_model() {
    for (seed, options) in (0..).zip(VARIANTS) {
        let strategy = Pools::new();
        exercise(&strategy, seed, options);
        assert!(strategy.sizes().count() > 10);
    }
}

#[test]
fn pools_come_from_the_sizes_asked_for() {
    let pools = Pools::new();
    let sizes =
        [1008, 608, 496, 2048, 1024, 16].map(|size| pools.block_size(pools.bin_for(size, 16).unwrap()));
    assert_eq!(sizes, [1008, 1008, 496, 2048, 1024, 16]);
}

/// Refills until `home` has `count` blocks of `size`, or there is no memory.
fn take_for(home: usize, strategy: &Bucket, arena: &Arena, size: usize, count: usize) -> Vec<usize> {
    let bin = strategy.homes().twin(strategy.bin_for(size, 16).unwrap(), home);
    let one = || {
        let mut out = [0];
        (strategy.refill(arena, bin, &mut out) == 1).then_some(out[0])
    };
    std::iter::from_fn(one).take(count).collect()
}

#[test]
fn no_two_homes_share_a_cache_line() {
    let strategy = Bucket::new();
    let arena = arena_for(&strategy, Options::DEFAULT);
    for size in (16..=1024).step_by(16) {
        let mut owners = BTreeMap::new();
        for home in (0..HOMES).cycle().take(40 * HOMES) {
            for block in take_for(home, &strategy, &arena, size, 3) {
                for line in [block / 64, (block + size - 1) / 64] {
                    assert_eq!(*owners.entry(line).or_insert(home), home, "blocks of {size}");
                }
            }
        }
    }
}

#[test]
fn what_one_home_has_to_spare_serves_another_and_at_the_limit_all_of_it_does() {
    const LIMIT: usize = 4 << 20;
    for (limit, least_reused) in [(None, LIMIT / 64 * 3 / 4), (Some(LIMIT), LIMIT / 64)] {
        let strategy = Bucket::new();
        let arena = arena_for(&strategy, Options { limit, ..Options::DEFAULT });
        let freed = Vec::from_iter(take_for(1, &strategy, &arena, 32, LIMIT / 32).into_iter().step_by(2));
        // SAFETY: the blocks are ours, and still have their marks.
        unsafe { strategy.flush(&arena, strategy.bin_for(32, 16).unwrap(), &freed) };
        let again = BTreeSet::from_iter(take_for(2, &strategy, &arena, 32, freed.len()));
        assert!(freed.iter().filter(|block| again.contains(block)).count() >= least_reused);
        let home_of = |&block: &usize| strategy.homes().place(arena.map().entry(block).unwrap().bin()).1;
        assert!(again.iter().all(|block| home_of(block) == 2));
        // SAFETY: this thread has the heap to itself.
        assert_eq!(unsafe { verify(&arena, &strategy) }, Ok(()));
    }
}

#[test]
fn every_class_tells_its_blocks_from_all_other_addresses() {
    let (bucket, slabs) = (Bucket::new(), Slabs::new());
    (1..=bucket.bin_for(MAX_SMALL, 16).unwrap()).for_each(|bin| bucket.class(bin).assert_finds_only_blocks());
    (1..BINS as Bin).for_each(|bin| slabs.class(bin).assert_finds_only_blocks());
    (4..=MAX_SMALL.ilog2() as Bin).for_each(|bin| BuddyHeap::class(bin).assert_finds_only_blocks());
    let pool_sizes = classes::Scale { steps_log: 5 };
    (1..BINS).for_each(|step| classes::span_of_pages(1, pool_sizes.size_of(step)).assert_finds_only_blocks());
}

#[test]
fn the_checker_notices_a_lost_mark_and_a_lost_block() {
    let strategy = Bucket::new();
    let arena = arena_for(&strategy, Options::DEFAULT);
    let mut blocks = [0; 2];
    strategy.refill(&arena, 1, &mut blocks);
    // SAFETY: this thread has the heap to itself.
    unsafe {
        strategy.source().allocate(&arena, PAGE, 1).unwrap();
        assert_eq!(verify(&arena, &strategy).unwrap_err().0, "the pages in use are those that hold blocks");
        strategy.flush(&arena, 1, &blocks[..1]);
        mark::erase(blocks[0]);
        assert_eq!(verify(&arena, &strategy).unwrap_err().0, "a free block has its mark");
    }
}

#[test]
fn the_arena_grows_past_a_mapping_in_its_way() {
    for strategy in [&Bucket::new() as &dyn Strategy, &BuddyHeap::new()] {
        let arena = arena_for(strategy, Options::DEFAULT);
        let allocate = || strategy.source().allocate(&arena, 2 << 20, 1).unwrap().start;
        allocate();
        let obstacle = arena.map().addresses().end..arena.map().addresses().end + (9 << 20);
        crate::os::memory::map_at(obstacle.start, obstacle.len()).unwrap();
        assert!(allocate() >= obstacle.end);
        assert_eq!(arena.state(obstacle.start, obstacle.end).0, crate::arena::PageState::NotOurs);
    }
}
