//! The whole process heap against a shadow model, and as Rust's global allocator.
//!
//! Settings are read once in a process, so each test starts this program again for each set of them.

mod shadow;

use polymalloc::config::{self, StrategyKind};
use polymalloc::{Polymalloc, process};
use shadow::Shadow;
use std::alloc::{self, Layout};
use std::process::Command;
use std::{env, slice, thread};

#[global_allocator]
static ALLOCATOR: Polymalloc = Polymalloc;

/// Set in a child, to the strategy and the checks that it should find.
const EXPECTED: &str = "HEAP_TEST_EXPECTS";

/// Runs `body`, that of the test `name`, in a process of its own under each strategy and check mode.
fn under_each_heap(name: &str, settings: &[(&str, &str)], body: fn()) {
    if let Ok(expected) = env::var(EXPECTED) {
        let settings = config::get();
        let check = format!("{:?}", settings.check).to_lowercase();
        assert_eq!(expected, format!("{} {check}", settings.strategy.name()));
        return body();
    }
    for strategy in StrategyKind::ALL.map(StrategyKind::name) {
        for check in ["frees", "sampled", "full"] {
            let mut child = Command::new(env::current_exe().unwrap());
            child.args(["--exact", name, "--test-threads=1", "--nocapture"]).envs(settings.iter().copied());
            child.envs([("POLYMALLOC_STRATEGY", strategy), ("POLYMALLOC_CHECK", check)]);
            // At its limit a child has no memory for a backtrace, and would hang in place of failing.
            child.env("RUST_BACKTRACE", "0");
            let output = child.env(EXPECTED, format!("{strategy} {check}")).output().unwrap();
            let [stdout, stderr] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
            let passed = output.status.success() && stdout.contains(" 1 passed");
            assert!(passed, "{child:?}: {}\n{stdout}{stderr}", output.status);
        }
    }
}

/// In each round new threads take over the blocks of those that have ended, and the heap is audited.
fn run_rounds(rounds: usize, steps: usize) {
    let seed = env::var("HEAP_TEST_SEED").map_or(1, |seed| seed.parse().expect("HEAP_TEST_SEED is a number"));
    let mut rng = fastrand::Rng::with_seed(seed);
    let live_before = shadow::live_in_arena();
    let mut models: [Shadow; 6] = Default::default();
    for _ in 0..rounds {
        rng.shuffle(&mut models);
        let (own, others) = models[..rng.usize(1..=6)].split_first_mut().unwrap();
        let work = |model: &mut Shadow, mut rng: fastrand::Rng| {
            (0..rng.usize(..2 * steps)).for_each(|_| model.apply(std::array::from_fn(|_| rng.u8(..))));
        };
        thread::scope(|scope| {
            let start = |(model, rng)| scope.spawn(move || work(model, rng));
            let threads: Vec<_> = others.iter_mut().map(|model| (model, rng.fork())).map(start).collect();
            work(own, rng.fork());
            // The end of a scope does not wait for a thread's destructors, which use the heap.
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        });
        shadow::audit(&models);
    }
    drop(models);
    shadow::audit(&[]);
    // libc keeps a block or two with each stack that it saves for a later thread.
    let live = shadow::live_in_arena();
    assert!(live <= live_before + 12, "{live} blocks are live, and {live_before} were at first");
}

#[test]
fn the_heap_agrees_with_the_model_as_threads_come_and_go() {
    under_each_heap("the_heap_agrees_with_the_model_as_threads_come_and_go", &[], || run_rounds(10, 400));
}

#[test]
fn the_heap_agrees_with_the_model_when_it_keeps_no_idle_memory() {
    let name = "the_heap_agrees_with_the_model_when_it_keeps_no_idle_memory";
    under_each_heap(name, &[("POLYMALLOC_PURGE_MS", "0"), ("POLYMALLOC_THP", "never")], || {
        run_rounds(4, 300)
    });
}

#[test]
fn the_heap_agrees_with_the_model_at_its_limit() {
    under_each_heap("the_heap_agrees_with_the_model_at_its_limit", &[("POLYMALLOC_LIMIT", "24M")], || {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(1), Shadow::default());
        for _ in 0..6 {
            let mut ballast = Vec::with_capacity(24);
            ballast.extend((0..24).map(|_| process::allocate(1000 << 10)).filter(|block| !block.is_null()));
            assert!(ballast.len() < 24 || process::allocate(1 << 20).is_null(), "the limit holds");
            let (early, late) = ballast.split_at(ballast.len() / 8);
            // SAFETY: the blocks are ours.
            let free = |blocks: &[_]| blocks.iter().for_each(|&block| unsafe { process::free(block) });
            free(early);
            (0..500).for_each(|_| model.apply(std::array::from_fn(|_| rng.u8(..))));
            free(late);
            shadow::audit(slice::from_ref(&model));
        }
    });
}

/// Takes a zeroed block through `sizes`, and checks its alignment and its contents at each.
fn resize_through(align: usize, sizes: &[usize]) {
    let mut layout = Layout::from_size_align(sizes[0], align).unwrap();
    // SAFETY: no size is zero, and each access lies in the block as it then is.
    unsafe {
        let (mut block, mut fill, mut kept) = (alloc::alloc_zeroed(layout), 0, sizes[0]);
        for &size in sizes {
            block = std::hint::black_box(block);
            assert!(!block.is_null() && block.addr().is_multiple_of(align), "{block:?} for {layout:?}");
            assert!(process::usable_size(block) >= layout.size());
            assert!(slice::from_raw_parts(block, kept) == vec![fill; kept], "{layout:?} lost its contents");
            (fill, kept) = (fill + 1, layout.size().min(size));
            block.write_bytes(fill, layout.size());
            block = alloc::realloc(block, layout, size);
            layout = Layout::from_size_align(size, align).unwrap();
        }
        alloc::dealloc(block, layout);
    }
}

#[test]
fn the_global_allocator_keeps_any_alignment_and_the_contents() {
    under_each_heap("the_global_allocator_keeps_any_alignment_and_the_contents", &[], || {
        for align in (0..=26).map(|shift| 1 << shift) {
            resize_through(align, &[1, 24, 25, 3000, 70_000, 300_000, 290_000, 5000, 1]);
            resize_through(align, &[300_000, 100, 1]);
        }
        assert_eq!(process::heap().verify(), Ok(()));
    });
}

#[test]
fn collections_of_over_aligned_values_work_and_survive_a_refusal() {
    #[derive(Debug, PartialEq)]
    #[repr(align(4096))]
    struct Page(usize);

    under_each_heap("collections_of_over_aligned_values_work_and_survive_a_refusal", &[], || {
        let mut pages = Vec::new();
        for number in 0..300 {
            pages.push(Page(number));
            assert!(std::hint::black_box(pages.as_ptr()).is_aligned());
        }
        assert!(pages.try_reserve(1 << 48).is_err());
        let sent = thread::spawn(|| {
            pages.truncate(7);
            pages.into_boxed_slice()
        });
        assert_eq!(*sent.join().unwrap(), [0, 1, 2, 3, 4, 5, 6].map(Page));
        assert_eq!(process::heap().verify(), Ok(()));
    });
}
