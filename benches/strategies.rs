//! What each strategy costs, on a heap of its own. `make bench-strategies`.

use criterion::{Bencher, BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use polymalloc::arena::Block;
use polymalloc::config::StrategyKind;
use polymalloc::fault::Call;
use polymalloc::heap::{Heap, Local, Request};

/// A heap and a thread that holds no owner, so that every call reaches the spans under their lock.
struct Bare(Box<Heap>, Local);

impl Bare {
    fn allocate(&self, size: usize) -> Block {
        self.0.allocate(&self.1, Request::plain(size)).expect("out of memory")
    }

    /// # Safety
    /// The block is this heap's, and is not used again.
    unsafe fn free(&self, block: Block) {
        // SAFETY: the caller says so.
        unsafe { self.0.free(&self.1, self.0.live_block(&self.1, block.address(), Call::Free)) }
    }
}

/// Takes 1 MiB of blocks of `size` and returns them in order, so spans are cut and emptied.
fn burst(bencher: &mut Bencher, heap: &Bare, size: usize) {
    let mut blocks = Vec::with_capacity((1 << 20) / size);
    bencher.iter(|| {
        blocks.extend((0..(1 << 20) / size).map(|_| heap.allocate(size)));
        // SAFETY: the blocks leave the list.
        blocks.drain(..).for_each(|block| unsafe { heap.free(block) });
    });
}

/// Replaces a block picked at random among `live`. None is written to.
fn replace(bencher: &mut Bencher, heap: &Bare, live: usize, sizes: std::ops::RangeInclusive<usize>) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut blocks: Vec<_> = (0..live).map(|_| heap.allocate(rng.usize(sizes.clone()))).collect();
    bencher.iter(|| {
        let block = &mut blocks[rng.usize(..live)];
        // SAFETY: the block is replaced here.
        unsafe { heap.free(*block) };
        *block = heap.allocate(rng.usize(sizes.clone()));
    });
}

/// Measures `workload` on a new heap of each strategy, for each parameter and the blocks that it moves.
fn compare(
    criterion: &mut Criterion,
    name: &str,
    workload: fn(&mut Bencher, &Bare, usize),
    cases: &[(usize, usize)],
) {
    let mut group = criterion.benchmark_group(name);
    for &(parameter, blocks) in cases {
        group.throughput(Throughput::Elements(blocks as u64));
        for kind in StrategyKind::ALL {
            let id = BenchmarkId::new(kind.name(), parameter);
            group.bench_function(id, |bencher| {
                workload(bencher, &Bare(Heap::boxed(kind), Local::new()), parameter)
            });
        }
    }
    group.finish();
}

fn strategies(criterion: &mut Criterion) {
    compare(criterion, "burst", burst, &[16, 208, 3008].map(|size| (size, (1 << 20) / size)));
    compare(
        criterion,
        "scatter",
        |bencher, heap, live| replace(bencher, heap, live, 64..=64),
        &[(10_000, 1), (1_000_000, 1)],
    );
    compare(
        criterion,
        "large",
        |bencher, heap, live| replace(bencher, heap, live, 65 << 10..=512 << 10),
        &[(16, 1), (1024, 1)],
    );
}

criterion_group!(benches, strategies);
criterion_main!(benches);
