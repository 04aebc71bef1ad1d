//! The pause around `fork`.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/thread/pause.rs"]
mod real;

use crate::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::execution::{check, together};
use real::Pause;
use standard::rc::Rc;

#[test]
fn a_pause_lasts_until_the_last_fork_ends_whoever_gives_up_waiting() {
    fn fork(pause: &Pause) {
        pause.begin(1);
        assert!(pause.is_on());
        pause.end_if_inherited(|process| process != 1, || panic!("this is the parent"));
        pause.end();
    }
    check(3, || {
        let pause = Rc::new(Pause::new());
        together(&pause, [fork, fork, Pause::wait]);
        assert!(!pause.is_on());
    });
}

#[test]
fn one_thread_of_a_child_mends_and_none_goes_on_before_it_has() {
    type Child = (Pause, AtomicUsize);
    fn arrive((pause, mends): &Child) -> usize {
        pause.end_if_inherited(|process| process != 2, || _ = mends.fetch_add(1, Relaxed));
        let seen = mends.load(Relaxed);
        pause.begin(2);
        seen
    }
    check(3, || {
        let child = Rc::new((Pause::new(), AtomicUsize::new(0)));
        child.0.begin(1);
        assert_eq!(together(&child, [arrive, arrive]), [1; 2]);
    });
}
