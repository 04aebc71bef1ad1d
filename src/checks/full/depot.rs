//! Every distinct stack, kept once and for ever, so that a block needs only a number.
//!
//! It is a trie on the stacks' hashes. A node is whole before it is linked, so there is no lock.

use crate::checks::stack::{Calls, DEPTH};
use crate::os::hash;
use crate::os::segments::{self, Segments, Zeroable};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

/// Zero stands for a stack with no calls.
pub type StackId = u32;

/// About 50 MiB of stacks. Later ones are not kept.
const MOST_STACKS: usize = 340_000;
pub const ID_BITS: u32 = MOST_STACKS.ilog2() + 1;

struct Node {
    hash: AtomicUsize,
    children: [AtomicU32; 4],
    calls: [AtomicUsize; DEPTH],
}

// SAFETY: it is all integers.
unsafe impl Zeroable for Node {}

pub struct Depot {
    /// The first is the root.
    nodes: Segments<Node>,
    last: AtomicUsize,
}

/// The segment of a node, and its index there.
fn place(mut id: usize) -> (usize, usize) {
    let mut level = 0;
    while id >= segments::len_of(level) {
        id -= segments::len_of(level);
        level += 1;
    }
    (level, id)
}

impl Depot {
    pub const fn new() -> Self {
        Self { nodes: Segments::new(), last: AtomicUsize::new(0) }
    }

    fn node(&self, id: StackId) -> Option<&Node> {
        let (level, index) = place(id as usize);
        self.nodes.segment(level)?.get(index)
    }

    /// `None` if there is no room. Two stacks with one 64-bit hash pass for the same.
    pub fn intern(&self, calls: &Calls) -> Option<StackId> {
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
                let ours = new.or_else(|| self.append(hash, calls))?;
                new = Some(ours);
                id = child.compare_exchange(0, ours, Release, Acquire).err().unwrap_or(ours);
            }
        }
    }

    fn append(&self, hash: usize, calls: &Calls) -> Option<StackId> {
        let id = Some(self.last.fetch_add(1, Relaxed) + 1).filter(|&id| id < MOST_STACKS)?;
        let (level, index) = place(id);
        let node = self.nodes.grow(level)?.get(index)?;
        node.hash.store(hash, Relaxed);
        node.calls.iter().zip(calls).for_each(|(kept, &call)| kept.store(call, Relaxed));
        Some(id as StackId)
    }

    pub fn calls(&self, id: StackId) -> Calls {
        self.node(id).map_or([0; DEPTH], |node| node.calls.each_ref().map(|call| call.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::HashMap;

    #[test]
    fn threads_agree_on_one_number_for_each_stack() {
        let depot = Depot::new();
        let fill = |seed| {
            let (mut random, mut model) = (fastrand::Rng::with_seed(seed), HashMap::new());
            for _ in 0..20_000 {
                let depth = random.usize(..=8);
                let calls = std::array::from_fn(|index| if index < depth { random.usize(1..4) } else { 0 });
                let id = depot.intern(&calls).unwrap();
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
