//! Every distinct stack, kept once and for ever, so that a block needs only a number.
//!
//! It is a trie on the stacks' hashes. A node is whole before it is linked, so there is no lock.

use crate::heap::{Memory, element};
use crate::os::hash;
use crate::os::segments::{self, Segments, Zeroable};
use std::mem::offset_of;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// Zero stands for a stack with no calls.
pub type StackId = u32;

#[repr(C)]
struct Node<const DEPTH: usize> {
    hash: AtomicUsize,
    children: [AtomicU32; 4],
    calls: [AtomicUsize; DEPTH],
}

// SAFETY: it is all integers.
unsafe impl<const DEPTH: usize> Zeroable for Node<DEPTH> {}

/// It keeps fewer than `MOST` stacks of `DEPTH` calls.
#[repr(C)]
pub struct Depot<const DEPTH: usize, const MOST: usize> {
    /// The first is the root.
    nodes: Segments<Node<DEPTH>>,
    last: AtomicUsize,
}

impl<const DEPTH: usize, const MOST: usize> Depot<DEPTH, MOST> {
    pub const ID_BITS: u32 = MOST.ilog2() + 1;

    pub const fn new() -> Self {
        Self { nodes: Segments::new(), last: AtomicUsize::new(0) }
    }

    fn node(&self, id: StackId) -> Option<&Node<DEPTH>> {
        let (level, index) = segments::place(id as usize);
        self.nodes.segment(level)?.get(index)
    }

    pub fn count(&self) -> usize {
        self.last.load(Relaxed)
    }

    /// The last eighth of the room is for stacks that are cut to a quarter of their depth. Zero if that is full too.
    pub fn number(&self, mut calls: [usize; DEPTH]) -> StackId {
        let cut = |calls: &mut [usize; DEPTH]| {
            calls[DEPTH / 4..].fill(0);
            self.intern(calls, MOST)
        };
        self.intern(&calls, MOST - MOST / 8).or_else(|| cut(&mut calls)).unwrap_or(0)
    }

    /// `None` if a new number would not be below `most`. Two stacks with one 64-bit hash pass for the same.
    fn intern(&self, calls: &[usize; DEPTH], most: usize) -> Option<StackId> {
        let hash = calls.iter().fold(0, |hash: usize, call| hash::mix(hash.rotate_left(32) ^ call));
        let (mut id, mut path, mut new) = (0, hash, None);
        loop {
            let node = self.node(id)?;
            if node.hash.load(Relaxed) == hash {
                return Some(id);
            }
            path = path.rotate_left(2);
            let child = &node.children[path % 4];
            id = child.load(Acquire);
            if id == 0 {
                let ours = new.or_else(|| self.append(hash, calls, most))?;
                new = Some(ours);
                id = child.compare_exchange(0, ours, Release, Acquire).err().unwrap_or(ours);
            }
        }
    }

    fn append(&self, hash: usize, calls: &[usize; DEPTH], most: usize) -> Option<StackId> {
        let id =
            self.last.fetch_update(Relaxed, Relaxed, |last| Some(last + 1).filter(|&id| id < most)).ok()? + 1;
        let (level, index) = segments::place(id);
        let node = self.nodes.grow(level)?.get(index)?;
        node.hash.store(hash, Relaxed);
        node.calls.iter().zip(calls).for_each(|(kept, &call)| kept.store(call, Relaxed));
        Some(id as StackId)
    }

    pub fn calls(&self, id: StackId) -> [usize; DEPTH] {
        self.node(id).map_or([0; DEPTH], |node| node.calls.each_ref().map(|call| call.load(Relaxed)))
    }

    /// The same from the depot at `address` in another process.
    pub fn read(memory: &impl Memory, address: usize, id: StackId) -> Option<[u64; DEPTH]> {
        let node =
            element::<Node<DEPTH>>(memory, address.checked_add(offset_of!(Self, nodes))?, id as usize)?;
        let mut calls = [0; DEPTH];
        memory.read(node + offset_of!(Node<DEPTH>, calls), &mut calls).then_some(calls)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn a_depot_that_runs_out_of_room_keeps_the_innermost_calls() {
        let depot = Depot::<8, 64>::new();
        let kept = |call| depot.calls(depot.number([call; 8]));
        assert!((1..56).all(|call| kept(call) == [call; 8]));
        assert!((56..64).all(|call| kept(call) == [call, call, 0, 0, 0, 0, 0, 0]));
        assert_eq!([kept(64), kept(1)], [[0; 8], [1; 8]]);
    }

    #[test]
    fn threads_agree_on_one_number_for_each_stack() {
        let depot = Depot::<16, 340_000>::new();
        let fill = |seed| {
            let (mut random, mut model) = (fastrand::Rng::with_seed(seed), HashMap::new());
            for _ in 0..20_000 {
                let depth = random.usize(..=8);
                let calls = std::array::from_fn(|index| if index < depth { random.usize(1..4) } else { 0 });
                let id = depot.number(calls);
                assert_eq!((depot.calls(id), *model.entry(calls).or_insert(id)), (calls, id));
            }
            model
        };
        let [first, second] = std::thread::scope(|scope| {
            [1, 2].map(|seed| scope.spawn(move || fill(seed))).map(|thread| thread.join().unwrap())
        });
        assert!(first.iter().all(|(calls, id)| second.get(calls).is_none_or(|other| other == id)));
    }
}
