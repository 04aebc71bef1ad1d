//! The list of blocks that have a mapping of their own.

#[allow(dead_code, reason = "the heap uses the rest")]
#[path = "../../src/arena/mappings.rs"]
mod real;

use crate::execution::{check, together};
use real::Mappings;
use standard::rc::Rc;

const FIRST: usize = 1 << 30;

#[test]
fn of_two_threads_that_free_one_block_one_succeeds() {
    check(3, || {
        let list = Rc::new(Mappings::new());
        list.insert(FIRST..FIRST + 4096).unwrap();
        let mut freed = together(&list, [|list: &Mappings| list.remove(FIRST); 2]);
        freed.sort();
        assert_eq!((freed, list.count()), ([None, Some(4096)], 0));
    });
}

#[test]
fn a_block_is_found_while_others_take_and_leave_the_slots_around_it() {
    fn come_and_go<const ADDRESS: usize>(list: &Mappings) {
        list.insert(ADDRESS..2 * ADDRESS).unwrap();
        assert_eq!(list.len_of(ADDRESS), Some(ADDRESS));
        assert!(list.change(ADDRESS, |len| Some(3 * ADDRESS..3 * ADDRESS + len)).is_some());
        assert_eq!(list.remove(3 * ADDRESS), Some(ADDRESS));
    }
    check(1, || {
        let list = Rc::new(Mappings::new());
        together(&list, [come_and_go::<FIRST>, come_and_go::<{ 5 * FIRST }>]);
        assert_eq!(list.blocks().count(), 0);
    });
}
