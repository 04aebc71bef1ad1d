//! The right to rearrange a thread's cache.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/slot.rs"]
mod real;

use crate::execution::{Counter, check, together};
use real::{Slot, Stage};
use standard::rc::Rc;

#[test]
fn holders_exclude_each_other_and_see_each_others_work() {
    fn visit((slot, cache): &(Slot, Counter)) -> bool {
        slot.hold().is_some_and(|held| {
            assert_eq!(held.stage() == Stage::Open, cache.get() == 0);
            cache.increment();
            held.close(7);
            held.is_closed_for(7) && !held.is_closed_for(6)
        })
    }
    check(3, || {
        // SAFETY: all zero is a new slot.
        let shared = Rc::new((unsafe { standard::mem::zeroed::<Slot>() }, Counter::default()));
        let visits = together(&shared, [visit; 3]).into_iter().filter(|&held| held).count();
        assert!(visits > 0 && visits == shared.1.get() && !shared.0.is_held());
    });
}
