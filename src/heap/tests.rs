//! Tests that need to see which owner has a block, or to leave a lock held as `fork` may.

use super::small::{COMMON, OwnerId, Span, State};
use super::{Heap, Local, Request};
use crate::config::StrategyKind;
use crate::fault::Call;
use crate::tuning::BUSY_CALLS;
use std::collections::BTreeSet;

fn threads<const N: usize>(heap: &Heap) -> Box<[Local; N]> {
    let threads = Box::new([const { Local::new() }; N]);
    (1..).zip(threads.iter()).for_each(|(id, local)| assert!(heap.attach(local, id, false)));
    threads
}

fn take(heap: &Heap, local: &Local, size: usize) -> usize {
    heap.allocate(local, Request::plain(size)).unwrap().address()
}

fn give(heap: &Heap, local: &Local, address: usize) {
    // SAFETY: the tests never use their blocks.
    unsafe { heap.free(local, heap.live_block(local, address, Call::Free)) };
}

fn span_of(heap: &Heap, address: usize) -> Span {
    Span::around(heap.map(), address).unwrap()
}

fn next_owner(heap: &Heap, local: &Local) -> OwnerId {
    span_of(heap, take(heap, local, 48)).owner()
}

#[test]
fn a_thread_beyond_the_first_gets_an_owner_only_when_it_is_busy_or_one_is_vacant() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    heap.policy().arena_max.set(1);
    let [first, quiet, busy] = &*threads(&heap);
    let firsts = next_owner(&heap, first);
    for second in 1..2 * u64::from(BUSY_CALLS) {
        quiet.tick(1000 * second, usize::MAX);
        assert_eq!(next_owner(&heap, quiet), COMMON);
    }
    let owners = Vec::from_iter((0..BUSY_CALLS).map(|_| next_owner(&heap, busy)));
    assert!(owners[0] == COMMON && ![COMMON, firsts].contains(owners.last().unwrap()));
    heap.detach(first);
    assert_eq!(next_owner(&heap, quiet), firsts);
    assert_eq!(heap.verify(), Ok(()));
}

#[test]
fn a_thread_that_keeps_borrowing_the_same_room_comes_to_have_its_own() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [lender, borrower] = &*threads(&heap);
    let blocks = Vec::from_iter((0..100_000).map(|_| take(&heap, lender, 64)));
    blocks.iter().step_by(2).for_each(|&block| give(&heap, lender, block));
    let is_borrowed = |_| {
        let block = take(&heap, borrower, 64);
        let owner = span_of(&heap, block).owner();
        give(&heap, borrower, block);
        owner == lender.held_id()
    };
    let borrowed = Vec::from_iter((0..10_000).map(is_borrowed));
    assert!(borrowed[0] && !borrowed[5000..].contains(&true));
}

#[test]
fn a_child_of_fork_gets_all_the_room_of_an_owner_that_was_locked() {
    for (strategy, size) in StrategyKind::ALL.into_iter().flat_map(|kind| [(kind, 64), (kind, 512)]) {
        let heap = Heap::boxed(strategy);
        let [forker, other] = &*threads(&heap);
        take(&heap, forker, size);
        let blocks = Vec::from_iter((0..4000).map(|_| take(&heap, other, size)));
        let (freed, kept): (BTreeSet<usize>, BTreeSet<usize>) =
            blocks.iter().partition(|&&it| it / size % 4 != 0);
        freed.iter().for_each(|&block| give(&heap, other, block));
        let torn = span_of(&heap, blocks[0]);
        heap.before_fork(forker);
        torn.set_state(State::Merging);
        // SAFETY: the thread holds its owner. The next call is the child's handler, outside any slow path.
        unsafe {
            std::mem::forget(super::small::Locked::new(other.held().unwrap(), heap.map(), true));
            heap.after_fork_in_child(forker);
        }
        assert_eq!(heap.verify(), Ok(()), "{strategy:?}");
        let newcomer = Local::new();
        assert!(heap.attach(&newcomer, 3, false));
        let again = BTreeSet::from_iter((0..freed.len()).map(|_| take(&heap, &newcomer, size)));
        assert!(again.len() == freed.len() && again.is_disjoint(&kept), "{strategy:?}");
        assert!(freed.difference(&again).count() <= 2 * torn.capacity() + freed.len() / 4, "{strategy:?}");
        assert!(!again.iter().any(|&block| span_of(&heap, block) == torn), "{strategy:?}");
    }
}

#[test]
fn the_stack_of_a_size_that_was_only_ever_borrowed_is_cleared_with_the_others() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [lender, borrower] = &*threads(&heap);
    let blocks = Vec::from_iter((0..4000).map(|_| take(&heap, lender, 2000)));
    blocks.iter().step_by(2).for_each(|&block| give(&heap, lender, block));
    assert_eq!(span_of(&heap, take(&heap, borrower, 2000)).owner(), lender.held_id());
    blocks.iter().skip(1).step_by(2).for_each(|&block| give(&heap, lender, block));
    heap.trim(borrower);
    // Two stacks that had the same entries would hand out each other's blocks.
    let own = |size| {
        std::iter::repeat_with(|| take(&heap, borrower, size))
            .find(|&it| span_of(&heap, it).owner() == borrower.held_id())
    };
    let [small, large] = [320, 2000].map(|size| own(size).unwrap());
    let smalls = Vec::from_iter((0..100).map(|_| take(&heap, borrower, 320)));
    give(&heap, borrower, large);
    smalls.iter().chain([&small]).for_each(|&block| give(&heap, borrower, block));
    assert_eq!(take(&heap, borrower, 2000), large);
}

#[test]
fn a_span_that_was_being_purged_at_a_fork_serves_the_child() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [forker, other] = &*threads(&heap);
    let blocks = Vec::from_iter((0..1000).map(|_| take(&heap, other, 64)));
    blocks[1..100].iter().for_each(|&block| give(&heap, other, block));
    let purged = span_of(&heap, blocks[0]);
    heap.supply(forker).locked(other.held().unwrap(), |locked| locked.set_state(purged, State::Purging));
    heap.before_fork(forker);
    // SAFETY: this stands for the child's handler, outside any slow path.
    unsafe { heap.after_fork_in_child(forker) };
    assert_eq!((purged.state(), heap.verify()), (State::Partial, Ok(())));
}
