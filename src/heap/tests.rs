//! Tests that need to see which owner has a block, or to leave a lock held as `fork` may.

use super::small::{COMMON, OwnerId, Span, State};
use super::{Heap, Local, Request};
use crate::arena::CHUNK;
use crate::config::StrategyKind;
use crate::fault::Call;
use crate::tuning::{BUSY_CALLS, PERIOD_MS};
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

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
    other.held().unwrap().purging.fetch_add(1, Relaxed);
    heap.supply(forker).locked(other.held().unwrap(), |locked| locked.set_state(purged, State::Purging));
    heap.before_fork(forker);
    // SAFETY: this stands for the child's handler, outside any slow path.
    unsafe { heap.after_fork_in_child(forker) };
    assert_eq!((purged.state(), heap.verify()), (State::Partial, Ok(())));
}

const MIB: usize = 1 << 20;

fn shard_of(heap: &Heap, address: usize) -> u8 {
    heap.shards.arena.chunk(heap.map().space.offset(address) / CHUNK).owner().shard()
}

#[test]
fn a_thread_takes_what_another_has_left_idle_unless_that_shard_is_locked() {
    for strategy in StrategyKind::ALL {
        let heap = Heap::boxed(strategy);
        let [host, guest] = &*threads(&heap);
        let blocks = [(); 4].map(|()| take(&heap, host, MIB / 2));
        blocks[1..].iter().for_each(|&block| give(&heap, host, block));
        assert_eq!(shard_of(&heap, take(&heap, guest, MIB / 2)), host.shard(), "{strategy:?}");
        let _locked = heap.shards.lock(host.shard());
        assert_eq!(shard_of(&heap, take(&heap, guest, MIB / 2)), guest.shard(), "{strategy:?}");
    }
}

/// One real thread plays all, so a call that waited would never return.
#[test]
fn no_call_waits_for_a_shard_and_what_is_freed_meanwhile_is_not_lost() {
    for strategy in StrategyKind::ALL {
        let heap = Heap::boxed(strategy);
        let [local] = &*threads(&heap);
        let sizes = [1008, 5000, 70_000, 3 * MIB].into_iter().cycle().take(200);
        let blocks = Vec::from_iter(sizes.map(|size| take(&heap, local, size)));
        let locked = heap.shards.lock(local.shard());
        blocks.iter().for_each(|&block| give(&heap, local, block));
        let elsewhere = take(&heap, local, MIB);
        assert_ne!(shard_of(&heap, elsewhere), local.shard());
        drop(locked);
        give(&heap, local, elsewhere);
        assert_eq!(heap.verify(), Ok(()), "{strategy:?}");
        heap.reclaim(local);
        assert_eq!(heap.gauges().in_use, 0, "{strategy:?}");
    }
}

/// Leaves one block of each 64 live, and returns the bytes that had gone back before.
fn fragment(heap: &Heap, local: &Local, bytes: usize) -> usize {
    let blocks = Vec::from_iter((0..bytes / 256).map(|_| take(heap, local, 256)));
    let doomed = blocks.iter().enumerate().filter(|(index, _)| index % 64 != 0);
    doomed.for_each(|(_, &block)| give(heap, local, block));
    heap.gauges().given_back
}

fn has_small_pages() -> bool {
    crate::os::memory::page_size() == 4096
}

#[test]
fn a_sweep_passes_over_what_is_locked_and_the_next_ones_find_it() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [sleeper, sweeper] = &*threads(&heap);
    let before = fragment(&heap, sleeper, 8 * MIB);
    let mut now = (1..).map(|period| period * PERIOD_MS);
    let mut sweep = || now.by_ref().take(4).for_each(|now| heap.end_period(sweeper, now));
    heap.supply(sleeper).locked(sleeper.held().unwrap(), |_| sweep());
    assert!(heap.gauges().given_back - before < MIB);
    let locked = heap.shards.lock(sleeper.shard());
    sweep();
    drop(locked);
    sweep();
    assert!(heap.gauges().given_back - before > 5 * MIB || !has_small_pages());
    assert_eq!(heap.verify(), Ok(()));
}

#[test]
fn a_clock_that_goes_back_does_not_stop_the_sweeps() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [local] = &*threads(&heap);
    heap.end_period(local, 1 << 40);
    give(&heap, local, take(&heap, local, 2 * MIB));
    assert!(heap.gauges().idle >= 2 * MIB);
    (1..=2).for_each(|period| heap.end_period(local, period * PERIOD_MS));
    assert_eq!(heap.gauges().idle, 0);
}

#[test]
fn a_tick_does_only_a_part_of_a_long_sweep_and_none_beside_a_purge_thread() {
    let heap = Heap::boxed(StrategyKind::Bucket);
    let [sleeper, ticker] = &*threads(&heap);
    let before = fragment(&heap, sleeper, 128 * MIB);
    (1..=2).for_each(|period| heap.end_period(ticker, period * PERIOD_MS));
    heap.set_purge_thread(true);
    heap.tick(ticker, usize::MAX);
    assert_eq!(heap.sweep.left.load(Relaxed), 0);
    heap.set_purge_thread(false);
    heap.tick(ticker, usize::MAX);
    assert!(heap.sweep.left.load(Relaxed) > 0 && heap.gauges().given_back - before < 48 * MIB);
    while heap.sweep.left.load(Relaxed) > 0 {
        heap.tick(ticker, usize::MAX);
    }
    assert!(heap.gauges().given_back - before > 90 * MIB || !has_small_pages());
}

#[test]
fn a_child_of_fork_gets_all_the_pages_of_a_shard_that_was_half_changed() {
    for (strategy, seed) in
        StrategyKind::ALL.into_iter().flat_map(|kind| (0..4).map(move |seed| (kind, seed)))
    {
        let (heap, mut rng) = (Heap::boxed(strategy), fastrand::Rng::with_seed(seed));
        heap.policy().limit.set(1 << 30);
        let [forker, other] = &*threads(&heap);
        take(&heap, forker, 16);
        let mut size = || 16 << rng.u32(..19) | rng.usize(..5000);
        let mut blocks = Vec::from_iter((0..400).map(|_| take(&heap, other, size())));
        rng.shuffle(&mut blocks);
        blocks.drain(200..).for_each(|block| give(&heap, other, block));
        heap.before_fork(forker);
        // The other thread has claimed a run and not yet marked it, and was then stopped with its counts wrong.
        let (density, verdict) = (crate::arena::Density::Sparse, super::huge::Verdict::Unknown);
        heap.shards
            .take(other.shard(), super::shard::Need { len: CHUNK, align: 1, density, verdict })
            .unwrap();
        let mut shard = heap.shards.lock(other.shard());
        shard.pages.in_use = 0;
        std::mem::forget(shard);
        // SAFETY: this stands for the child's handler, outside any slow path.
        unsafe { heap.after_fork_in_child(forker) };
        assert_eq!(heap.verify(), Ok(()), "{strategy:?} {seed}");
        blocks.iter().for_each(|&block| give(&heap, forker, block));
        heap.reclaim(forker);
        assert!(heap.used() <= 64 << 10, "{strategy:?} {seed}: {}", heap.used());
    }
}
