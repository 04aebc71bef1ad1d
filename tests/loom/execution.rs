//! Running a model, and the state that one execution of it has.

use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicUsize;
use loom::thread::{Thread, ThreadId};
use standard::cell::RefCell;
use standard::rc::Rc;

const MOST_ATOMICS: usize = 32;

#[derive(Default)]
pub struct Execution {
    /// Loom takes the making of an atomic for a write, so all are made before any thread starts.
    spare: Vec<AtomicUsize>,
    by_address: Vec<(usize, Rc<AtomicUsize>)>,
    /// The threads that have made a `SeqCst` write since their last fence.
    pub unfenced: Vec<ThreadId>,
    /// The threads that sleep, each with the address of its futex.
    pub sleepers: Vec<(usize, Thread)>,
}

standard::thread_local! {
    /// All of a model's threads take turns on the test's own.
    pub static EXECUTION: RefCell<Execution> = RefCell::default();
}

impl Execution {
    /// The atomic that stands for the one at `address`. It is zero as each execution starts.
    pub fn atomic(&mut self, address: usize) -> Rc<AtomicUsize> {
        let index = self.by_address.iter().position(|known| known.0 == address).unwrap_or_else(|| {
            self.by_address.push((address, Rc::new(self.spare.pop().expect("too many atomics"))));
            self.by_address.len() - 1
        });
        self.by_address[index].1.clone()
    }
}

/// Runs `model` under every interleaving with at most `preemptions`, or `LOOM_MAX_PREEMPTIONS` if set.
pub fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(move || {
        let spare = (0..MOST_ATOMICS).map(|_| AtomicUsize::new(0)).collect();
        EXECUTION.set(Execution { spare, ..Execution::default() });
        model();
    });
}

/// Runs each function on a thread of its own, and returns their results.
pub fn together<S: 'static, T: 'static, const N: usize>(shared: &Rc<S>, threads: [fn(&S) -> T; N]) -> [T; N] {
    let spawn = |body: fn(&S) -> T| {
        let shared = shared.clone();
        loom::thread::spawn(move || body(&shared))
    };
    threads.map(spawn).map(|thread| thread.join().unwrap())
}

/// Plain memory. Loom fails the test if a write to it is not ordered with every other access.
#[derive(Default)]
pub struct Counter(UnsafeCell<usize>);

impl Counter {
    pub fn get(&self) -> usize {
        // SAFETY: loom has checked for a race by now.
        self.0.with(|count| unsafe { *count })
    }

    pub fn increment(&self) {
        // SAFETY: loom has checked for a race by now.
        self.0.with_mut(|count| unsafe { *count += 1 });
    }
}
