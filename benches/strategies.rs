//! What each strategy costs below the thread cache, on an arena of its own. `make bench-strategies`.

use criterion::{Bencher, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use polymalloc::arena::{Arena, Bin, Options};
use polymalloc::config::StrategyKind;
use polymalloc::strategy::{Bucket, BuddyHeap, Pools, Slabs, Strategy};
use std::ops::Range;

/// How many blocks move at once, as between a strategy and a thread's cache.
const BATCH: usize = 32;

struct Heap {
    strategy: Box<dyn Strategy>,
    arena: Box<Arena>,
}

impl Heap {
    fn new(kind: StrategyKind) -> Self {
        let strategy: Box<dyn Strategy> = match kind {
            StrategyKind::Bucket => Box::new(Bucket::new()),
            StrategyKind::Buddy => Box::new(BuddyHeap::new()),
            StrategyKind::Slab => Box::new(Slabs::new()),
            StrategyKind::Pool => Box::new(Pools::new()),
        };
        let arena = Box::new(Arena::new());
        arena.configure(strategy.geometry(), Options::DEFAULT);
        Self { strategy, arena }
    }

    fn bin(&self, size: usize) -> Bin {
        self.strategy.bin_for(size, 16).expect("every strategy has a bin for this size")
    }

    fn fill(&self, bin: Bin, blocks: &mut [usize]) {
        assert_eq!(self.strategy.refill(&self.arena, bin, blocks), blocks.len(), "out of memory");
    }

    fn allocate_large(&self, size: usize) -> Range<usize> {
        let source = self.strategy.source();
        let len = source.round(size);
        let start = source.allocate(&self.arena, len, 16).expect("out of memory").start;
        start..start + len
    }
}

/// Takes 1 MiB of blocks of `size` and returns them in order, so spans are cut and emptied.
fn burst(bencher: &mut Bencher, heap: &Heap, size: usize) {
    let (bin, mut blocks) = (heap.bin(size), vec![0; (1 << 20) / size]);
    bencher.iter(|| {
        blocks.chunks_mut(BATCH).for_each(|batch| heap.fill(bin, batch));
        // SAFETY: the blocks were lent for this bin, and nothing has touched their marks.
        blocks.chunks(BATCH).for_each(|batch| _ = unsafe { heap.strategy.flush(&heap.arena, bin, batch) });
    });
}

/// Replaces a batch of blocks picked at random among `live` of 64 bytes.
fn scatter(bencher: &mut Bencher, heap: &Heap, live: usize) {
    let (bin, mut blocks, mut rng) = (heap.bin(64), vec![0; live], fastrand::Rng::with_seed(1));
    heap.fill(bin, &mut blocks);
    bencher.iter(|| {
        (0..BATCH).for_each(|index| blocks.swap(index, rng.usize(index..live)));
        // SAFETY: the blocks were lent for this bin, and nothing has touched their marks.
        unsafe { heap.strategy.flush(&heap.arena, bin, &blocks[..BATCH]) };
        heap.fill(bin, &mut blocks[..BATCH]);
    });
}

/// Replaces one of `live` large blocks, from 65 KiB to 512 KiB. None is written to.
fn large(bencher: &mut Bencher, heap: &Heap, live: usize) {
    let mut rng = fastrand::Rng::with_seed(1);
    let allocate = |rng: &mut fastrand::Rng| heap.allocate_large(rng.usize(65 << 10..=512 << 10));
    let mut blocks: Vec<_> = (0..live).map(|_| allocate(&mut rng)).collect();
    bencher.iter(|| {
        let block = &mut blocks[rng.usize(..live)];
        // SAFETY: the source lent the block, and it is replaced here.
        unsafe { heap.strategy.source().free(&heap.arena, block.clone()) };
        *block = allocate(&mut rng);
    });
}

/// Measures `workload` on a new heap of each strategy, for each parameter and the blocks that it moves.
fn compare(
    criterion: &mut Criterion,
    name: &str,
    workload: fn(&mut Bencher, &Heap, usize),
    cases: &[(usize, usize)],
) {
    let mut group = criterion.benchmark_group(name);
    for &(parameter, blocks) in cases {
        group.throughput(Throughput::Elements(blocks as u64));
        for kind in StrategyKind::ALL {
            let id = BenchmarkId::new(kind.name(), parameter);
            group.bench_function(id, |bencher| workload(bencher, &Heap::new(kind), parameter));
        }
    }
    group.finish();
}

fn strategies(criterion: &mut Criterion) {
    compare(criterion, "burst", burst, &[16, 208, 3008].map(|size| (size, (1 << 20) / size)));
    compare(criterion, "scatter", scatter, &[(10_000, BATCH), (1_000_000, BATCH)]);
    compare(criterion, "large", large, &[(16, 1), (1024, 1)]);
}

criterion_group!(benches, strategies);
criterion_main!(benches);
