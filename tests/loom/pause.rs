//! The pause around `fork`.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/heap/pause.rs"]
mod real;

use crate::execution::{check, together};
use real::Pause;
use standard::rc::Rc;

#[test]
fn a_pause_lasts_until_the_last_fork_ends_whoever_gives_up_waiting() {
    fn fork(pause: &Pause) {
        pause.begin(1);
        assert!(pause.is_inherited(2) && !pause.is_inherited(1));
        pause.end();
    }
    check(3, || {
        let pause = Rc::new(Pause::new());
        together(&pause, [fork, fork, Pause::wait]);
        assert!(!pause.is_on());
    });
}
