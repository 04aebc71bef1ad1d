//! The gate. Threads inside it read the heap and one that has closed it writes, so any overlap is a race.

#[allow(dead_code, reason = "signals and the child of a fork have no model")]
#[path = "../../src/heap/gate.rs"]
pub mod real;

use crate::execution::{Counter, check, together};
use crate::lock::real::Lock;
use real::Gate;
use standard::rc::Rc;

struct Heap {
    gate: Gate,
    contents: Counter,
    /// A lock of the program's that `fork` takes after our handler.
    stream: Lock<()>,
}

impl Heap {
    fn new() -> Rc<Self> {
        Rc::new(Self { gate: Gate::new(), contents: Counter::default(), stream: Lock::new(()) })
    }

    fn try_to_pass(&self, thread: usize) -> bool {
        self.gate.enter(thread).map(|_pass| self.contents.get()).is_some()
    }

    fn pass<const THREAD: usize>(&self) {
        assert!(self.try_to_pass(THREAD), "only a fork turns a thread away");
    }

    fn survey<const THREAD: usize>(&self) {
        let _closed = self.gate.close(THREAD);
        self.contents.increment();
    }

    fn fork<const THREAD: usize>(&self) {
        self.gate.close_for_fork(THREAD);
        let stream = self.stream.lock();
        self.contents.increment();
        drop(stream);
        self.gate.open();
    }
}

#[test]
fn nobody_is_inside_a_closed_gate_and_all_get_through_afterwards() {
    check(2, || _ = together(&Heap::new(), [Heap::pass::<1>, Heap::pass::<2>, Heap::survey::<3>]));
}

#[test]
fn closing_twice_in_a_row_loses_no_waiter() {
    let twice = |heap: &Heap| (0..2).for_each(|_| heap.survey::<2>());
    check(3, move || _ = together(&Heap::new(), [Heap::pass::<1>, twice]));
}

#[test]
fn a_survey_and_a_fork_take_turns() {
    check(4, || _ = together(&Heap::new(), [Heap::survey::<1>, Heap::fork::<2>]));
}

#[test]
fn the_closer_may_pass_and_close_again_without_opening_the_gate() {
    fn nested(heap: &Heap) {
        let _closed = heap.gate.close(2);
        heap.pass::<2>();
        heap.survey::<2>();
        heap.contents.increment();
    }
    check(4, || _ = together(&Heap::new(), [Heap::pass::<1>, nested]));
}

#[test]
fn one_that_has_opened_the_gate_waits_for_the_next_closer() {
    fn survey_and_pass(heap: &Heap) {
        heap.survey::<1>();
        heap.pass::<1>();
    }
    check(3, || _ = together(&Heap::new(), [survey_and_pass, Heap::survey::<2>]));
}

#[test]
fn a_fork_does_not_deadlock_with_a_thread_that_holds_a_lock_it_wants() {
    fn allocate_under_lock(heap: &Heap) {
        let _stream = heap.stream.lock();
        heap.try_to_pass(1);
    }
    check(4, || {
        let heap = Heap::new();
        together(&heap, [allocate_under_lock, Heap::fork::<2>]);
        heap.pass::<1>();
    });
}
