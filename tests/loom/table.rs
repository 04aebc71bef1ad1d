//! Growing a table with no lock.

#[allow(dead_code, reason = "the arena uses the rest")]
#[path = "../../src/arena/table.rs"]
mod real;

use crate::atomic::{AtomicUsize, Ordering::SeqCst};
use crate::execution::{check, together};
use polymalloc::os::memory::MapError;
use real::{Place, Table};
use standard::rc::Rc;

const STEP: usize = 64 << 10;
const PLACE: Place = Place { origin: 0, descends: false };

/// A table, and a kernel that has a bit for each step that is mapped.
type World = (Table, AtomicUsize);

fn map(kernel: &AtomicUsize, address: usize, len: usize) -> Result<(), MapError> {
    assert_eq!(len, STEP);
    let step = 1 << (address / STEP);
    if kernel.fetch_or(step, SeqCst) & step == 0 { Ok(()) } else { Err(MapError::Occupied) }
}

fn wait() -> bool {
    loom::thread::yield_now();
    true
}

fn reach<const STEPS: usize>((table, kernel): &World) -> bool {
    let reached = table.reach(PLACE, STEPS * STEP, |address, len| map(kernel, address, len), wait).is_ok();
    assert!(!reached || kernel.fetch_or(0, SeqCst).trailing_ones() as usize >= STEPS);
    reached
}

#[test]
fn threads_that_race_for_a_step_all_get_it() {
    check(2, || {
        let world = Rc::new((Table::new(), AtomicUsize::new(0)));
        assert_eq!(together(&world, [reach::<2>, reach::<2>]), [true; 2]);
        assert_eq!(world.0.mapped(), 2 * STEP);
    });
}

#[test]
fn a_thread_that_is_refused_leaves_the_step_to_the_others() {
    fn refused((table, _): &World) -> bool {
        table.reach(PLACE, STEP, |_, _| Err(MapError::Refused), wait).is_ok()
    }
    check(3, || {
        let world = Rc::new((Table::new(), AtomicUsize::new(0)));
        assert!(together(&world, [reach::<1>, refused])[0]);
        assert_eq!(world.0.mapped(), STEP);
    });
}

#[test]
fn something_else_in_the_way_is_not_taken_for_the_table() {
    check(2, || {
        let world = Rc::new((Table::new(), AtomicUsize::new(0)));
        world.1.store(0b10, SeqCst);
        assert!(reach::<1>(&world));
        assert_eq!(together(&world, [reach::<2>, reach::<2>]), [false; 2]);
    });
}
