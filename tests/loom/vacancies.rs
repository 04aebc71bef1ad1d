//! Passing an owner from a thread that ends to one that starts, or to one that purges.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/small/vacancies.rs"]
mod real;

use crate::execution::{Counter, check, together};
use real::Vacancies;
use standard::rc::Rc;

/// The vacancies, and the cursors of the only owner that there may be.
type Shared = (Vacancies, Counter);

fn work((vacancies, cursors): &Shared, is_held: bool) -> usize {
    if is_held {
        cursors.increment();
        vacancies.vacate(0);
    }
    is_held.into()
}

#[test]
fn holders_exclude_each_other_and_see_each_others_work() {
    check(3, || {
        // SAFETY: all zero is no owner.
        let shared = Rc::new((unsafe { standard::mem::zeroed::<Vacancies>() }, Counter::default()));
        let start =
            |shared: &Shared| work(shared, shared.0.hold_any(1).inspect(|&it| assert_eq!(it, 0)).is_some());
        let holders: usize =
            together(&shared, [start, start, |shared| work(shared, shared.0.hold(0))]).iter().sum();
        assert!(holders > 0 && holders == shared.1.get() && shared.0.held() == 0);
    });
}
