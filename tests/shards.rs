//! Each strategy on a heap of its own, against a plain model. One real thread plays several, each with its
//! own owner and shard, so that a seed fixes the whole run.

use polymalloc::arena::Block;
use polymalloc::config::StrategyKind;
use polymalloc::fault::Call;
use polymalloc::heap::{ExtentKind, Heap, Local, Request, Span};
use polymalloc::os::memory;
use std::collections::BTreeMap;

const MIB: usize = 1 << 20;

/// The blocks that are out, by address, with their lengths. Each is stamped at both ends.
struct Model {
    heap: Box<Heap>,
    threads: [Local; 5],
    live: BTreeMap<usize, usize>,
    rng: fastrand::Rng,
}

impl Model {
    /// The last thread has no slot, as one that is ending has none.
    fn new(strategy: StrategyKind, seed: u64, configure: fn(&Heap)) -> Self {
        let (heap, threads) = (Heap::boxed(strategy), [const { Local::new() }; _]);
        configure(&heap);
        let model = Self { heap, threads, live: BTreeMap::new(), rng: fastrand::Rng::with_seed(seed) };
        (1..5).for_each(|id| assert!(model.heap.attach(&model.threads[id - 1], id, false)));
        model
    }

    fn add(&mut self, thread: usize, block: Block, size: usize) {
        let (start, len) =
            (block.address(), self.heap.live_block(&self.threads[thread], block.address(), Call::Malloc).len);
        let before = self.live.range(..start + len).next_back();
        assert!(len >= size && before.is_none_or(|(other, len)| other + len <= start), "blocks overlap");
        self.live.insert(start, len);
        // SAFETY: the block is ours.
        [start, start + len - 8].into_iter().for_each(|at| unsafe { *(at as *mut usize) = start });
    }

    fn remove(&mut self, start: usize) {
        let len = self.live.remove(&start).unwrap();
        // SAFETY: the block is ours.
        assert_eq!(unsafe { [start, start + len - 8].map(|at| *(at as *const usize)) }, [start; 2]);
    }

    fn take(&mut self, thread: usize, request: Request) -> Option<usize> {
        let block = self.heap.allocate(&self.threads[thread], request);
        assert!(block.is_some() || self.heap.policy().limit.get().is_some(), "{request:?}");
        let (block, start) = (block?, block?.address());
        assert_eq!(start % request.align, 0);
        if request.zeroed {
            let words =
                (0..request.size / 8).step_by(512).chain([1, request.size / 8].map(|end| end.max(1) - 1));
            // SAFETY: the block is ours.
            let is_zero = |word| unsafe { *block.as_ptr().cast::<u64>().add(word) } == 0;
            assert!(request.size < 8 || words.into_iter().all(is_zero), "{request:?}");
        }
        self.add(thread, block, request.size);
        Some(start)
    }

    fn give(&mut self, thread: usize, start: usize) {
        self.remove(start);
        let local = &self.threads[thread];
        // SAFETY: the block has left the model.
        unsafe { self.heap.free(local, self.heap.live_block(local, start, Call::Free)) };
    }

    fn allocate(&mut self, thread: usize) {
        let octave = if self.rng.u8(..12) == 0 { self.rng.u32(..23) } else { self.rng.u32(..13) };
        let align = if self.rng.u8(..8) == 0 { 16 << self.rng.u32(..19) } else { 16 };
        let request = Request {
            align,
            zeroed: self.rng.u8(..4) == 0,
            ..Request::plain(self.rng.usize(..=2 << octave))
        };
        for _ in 0..self.rng.usize(1..=((128 << 10) / (request.size + align)).clamp(1, 60)) {
            self.take(thread, request);
        }
    }

    /// Frees some neighbours in any order, or resizes a block.
    fn free(&mut self, thread: usize) {
        let Some((&low, &high)) = self.live.keys().next().zip(self.live.keys().next_back()) else { return };
        let near =
            self.live.range(self.rng.usize(low..=high)..).chain(&self.live).take(self.live.len().min(100));
        let mut blocks = Vec::from_iter(near.map(|(&start, &len)| (start, len)));
        self.rng.shuffle(&mut blocks);
        if let Some(&(start, len)) =
            blocks.iter().find(|block| block.1 > 64 << 10).filter(|_| self.rng.bool())
        {
            let (local, size) = (&self.threads[thread], self.rng.usize(1..3 * len).min(40 * MIB));
            let found = self.heap.live_block(local, start, Call::Realloc);
            self.remove(start);
            // SAFETY: the block has left the model.
            let resized = unsafe { self.heap.resize_in_place(&self.threads[thread], found, size) };
            return self.add(thread, resized.unwrap_or(found.block), resized.map_or(len, |_| size));
        }
        blocks.iter().take(self.rng.usize(1..100)).for_each(|&(start, _)| self.give(thread, start));
    }

    fn verify(&self) {
        assert_eq!(self.heap.verify(), Ok(()));
        let mut live_in_all = 0;
        self.heap.survey(&mut |extent| match extent.kind {
            ExtentKind::Span { live, .. } => live_in_all += live,
            ExtentKind::Large { .. } | ExtentKind::Mapping => live_in_all += 1,
            ExtentKind::Free { .. } => {}
        });
        assert_eq!(live_in_all, self.live.len());
        assert!(self.heap.used() <= self.heap.policy().limit.get().unwrap_or(usize::MAX));
    }

    /// Runs random operations, frees everything, and expects nothing to be left.
    fn exercise(&mut self) {
        let mut now = self.heap.now_ms();
        for step in 0..3000 {
            let thread = self.rng.usize(..self.threads.len());
            if self.rng.u8(..10) < [8, 3][step / 750 % 2] {
                self.allocate(thread)
            } else {
                self.free(thread)
            }
            match step % 500 {
                100 | 120 | 140 => {
                    now += self.heap.policy().period();
                    self.heap.end_period(&self.threads[thread], now);
                }
                300 if self.rng.bool() => self.heap.reclaim(&self.threads[thread]),
                300 => _ = self.heap.trim(&self.threads[thread]),
                _ => {}
            }
            if step % 150 == 0 {
                self.verify();
            }
        }
        while !self.live.is_empty() {
            self.free(0);
        }
        self.verify();
        // A thread's current spans go only when it calls, or has ended.
        self.heap.detach(&self.threads[1]);
        [2, 3, 0].iter().for_each(|&thread| self.heap.reclaim(&self.threads[thread]));
        self.heap.survey(&mut |extent| assert_eq!(extent.kind, ExtentKind::Free { resident: false }));
    }
}

#[test]
fn every_strategy_agrees_with_the_model_across_shards() {
    let variants: [fn(&Heap); 4] = [
        |_| {},
        |heap| heap.policy().limit.set(24 * MIB),
        |heap| heap.policy().period_ms.set(0),
        |heap| heap.policy().mmap_threshold.set(MIB),
    ];
    for strategy in StrategyKind::ALL {
        for (seed, configure) in (0..).zip(variants) {
            let mut model = Model::new(strategy, seed, configure);
            model.exercise();
            model.heap.survey(&mut |extent| panic!("{extent:x?} is left"));
        }
    }
}

/// A mapping that is not the heap's, as near above a block of the heap as there is room.
struct Obstacle(std::ops::Range<usize>);

impl Obstacle {
    fn in_the_way_of(model: &mut Model, len: usize) -> Self {
        let first = model.take(0, Request::plain(2 * MIB)).unwrap();
        let mut places = (first..first + 64 * MIB).step_by(2 * MIB);
        let start = places.find(|&start| memory::map_at(start, len).is_ok()).unwrap();
        Self(start..start + len)
    }
}

impl Drop for Obstacle {
    fn drop(&mut self) {
        // SAFETY: we mapped it, and nothing uses it.
        unsafe { memory::unmap(self.0.start, self.0.len()) };
    }
}

#[test]
fn every_strategy_agrees_with_the_model_in_annexes() {
    for strategy in StrategyKind::ALL {
        let mut model = Model::new(strategy, 7, |_| {});
        let _obstacle = Obstacle::in_the_way_of(&mut model, 1024 * MIB);
        model.exercise();
        let mut bases = std::collections::BTreeSet::new();
        model.heap.survey(&mut |extent| _ = bases.insert(extent.address.wrapping_sub(extent.offset)));
        assert!(bases.len() > 2, "{strategy:?} has its memory at {bases:x?}");
    }
}

#[test]
fn no_two_threads_blocks_share_a_cache_line() {
    for strategy in StrategyKind::ALL {
        let (mut model, mut owners) = (Model::new(strategy, 1, |_| {}), BTreeMap::new());
        for (size, thread) in
            (16..=1024).step_by(16).flat_map(|size| (0..160).map(move |turn| (size, turn % 4)))
        {
            let start = model.take(thread, Request::plain(size)).unwrap();
            for line in [start / 64, (start + size - 1) / 64] {
                assert_eq!(*owners.entry(line).or_insert(thread), thread, "{strategy:?}, blocks of {size}");
            }
            if model.rng.u8(..4) == 0 {
                model.give((thread + 1) % 4, start);
            }
        }
    }
}

#[test]
fn the_room_that_one_thread_has_to_spare_serves_another() {
    for strategy in StrategyKind::ALL {
        let mut model = Model::new(strategy, 1, |_| {});
        let blocks = Vec::from_iter((0..100_000).filter_map(|_| model.take(0, Request::plain(64))));
        let freed = Vec::from_iter(blocks.into_iter().step_by(2));
        freed.iter().for_each(|&start| model.give(0, start));
        (0..freed.len()).for_each(|_| _ = model.take(1, Request::plain(64)));
        assert!(
            freed.iter().filter(|start| model.live.contains_key(start)).count() > freed.len() * 3 / 4,
            "{strategy:?}"
        );
        model.verify();
    }
}

#[test]
fn a_purged_span_serves_again_and_still_knows_its_free_blocks() {
    for strategy in StrategyKind::ALL {
        let mut model = Model::new(strategy, 1, |_| {});
        let blocks = Vec::from_iter((0..8000).filter_map(|_| model.take(0, Request::plain(400))));
        let freed = Vec::from_iter((0..8000).filter(|index| index % 30 != 0).map(|index| blocks[index]));
        freed.iter().for_each(|&start| model.give(0, start));
        model.heap.trim(&model.threads[1]);
        let mut given_back = 0;
        model.heap.survey(&mut |extent| {
            if let ExtentKind::Span { purged, .. } = extent.kind {
                given_back += purged;
            }
        });
        assert!(given_back > MIB || memory::page_size() > 4096, "{strategy:?}: {given_back}");
        let is_live = |&start: &usize| model.heap.starting_at(start).is_some_and(|found| !found.seems_free());
        assert!(!freed.iter().any(is_live) && model.live.keys().all(is_live), "{strategy:?}");
        (0..freed.len()).for_each(|_| _ = model.take(0, Request::plain(400)));
        assert!(freed.iter().filter(|start| model.live.contains_key(start)).count() > freed.len() * 9 / 10);
        model.verify();
    }
}

#[test]
fn the_checker_notices_a_bit_that_stands_for_no_block() {
    let mut model = Model::new(StrategyKind::Bucket, 1, |_| {});
    let start = model.take(0, Request::plain(48)).unwrap();
    let span = Span::around(model.heap.map(), start).unwrap();
    span.bitmaps().words().last().unwrap().flip_own(1 << 63);
    assert_eq!(model.heap.verify(), Err(("every bit stands for a block", span.first())));
}

#[test]
fn the_arena_grows_past_a_mapping_in_its_way() {
    for strategy in StrategyKind::ALL {
        let mut model = Model::new(strategy, 1, |_| {});
        let obstacle = Obstacle::in_the_way_of(&mut model, 9 * MIB);
        let beyond = obstacle.0.end..obstacle.0.end + 100 * MIB;
        assert!((0..40).any(|_| beyond.contains(&model.take(0, Request::plain(2 * MIB)).unwrap())));
        model.heap.survey(&mut |extent| assert!(!obstacle.0.contains(&extent.address)));
    }
}
