//! A binary tree in an array, in which each node summarises the leaves below it.
//!
//! Nodes lie in the order in which a walk from left to right meets them, so the tree doubles by
//! appending to the array and no node ever moves:
//!
//! ```text
//! height 2            3
//! height 1      1           5
//! leaves     0     2     4     6
//! ```

/// What a node says about its leaves. The default value stands for leaves that hold nothing.
pub trait Summary: Copy + PartialEq + Default {
    /// The summary of two neighbours, each of which covers `leaves` leaves.
    fn join(left: Self, right: Self, leaves: usize) -> Self;
}

/// Where a search goes from a node.
pub enum Turn {
    Left,
    Right,
    Stop,
}

/// The length of the array for a tree of `leaves` leaves.
pub const fn nodes_for(leaves: usize) -> usize {
    2 * leaves.next_power_of_two()
}

/// The summary of all leaves.
#[inline]
pub fn root<S: Summary>(nodes: &[S]) -> S {
    nodes.get((nodes.len() / 2).wrapping_sub(1)).copied().unwrap_or_default()
}

#[inline]
pub fn leaf<S: Summary>(nodes: &[S], leaf: usize) -> S {
    nodes[2 * leaf]
}

/// Sets a leaf, and corrects its ancestors for as far up as they change.
#[inline]
pub fn set_leaf<S: Summary>(nodes: &mut [S], leaf: usize, mut summary: S) {
    let (mut node, mut leaves) = (2 * leaf, 1);
    while std::mem::replace(&mut nodes[node], summary) != summary && 2 * leaves < nodes.len() {
        node = (node | leaves) & !(2 * leaves);
        summary = S::join(nodes[node - leaves], nodes[node + leaves], leaves);
        leaves *= 2;
    }
}

/// Gives the tree its new roots after the array has grown from `old_len` nodes by default values.
pub fn grown<S: Summary>(nodes: &mut [S], old_len: usize) {
    let mut leaves = (old_len / 2).max(1);
    while 2 * leaves < nodes.len() {
        nodes[2 * leaves - 1] = S::join(nodes[leaves - 1], S::default(), leaves);
        leaves *= 2;
    }
}

/// Walks down from the root, asking `turn` about each pair of children. Returns the leaf reached, or
/// on [`Turn::Stop`] the first leaf of the right child.
#[inline]
pub fn descend<S: Summary>(nodes: &[S], mut turn: impl FnMut(S, S) -> Turn) -> usize {
    let (mut node, mut step) = (nodes.len() / 2 - 1, nodes.len() / 4);
    while step > 0 {
        match turn(nodes[node - step], nodes[node + step]) {
            Turn::Left => node -= step,
            Turn::Right => node += step,
            Turn::Stop => break,
        }
        step /= 2;
    }
    node.div_ceil(2)
}

/// A set of flags, each of which is set in a node if it is set in any leaf below.
impl Summary for u32 {
    fn join(left: Self, right: Self, _: usize) -> Self {
        left | right
    }
}

/// The first leaf that has one of `flags`.
#[inline]
pub fn first_with(nodes: &[u32], flags: u32) -> Option<usize> {
    (root(nodes) & flags != 0)
        .then(|| descend(nodes, |left, _| if left & flags != 0 { Turn::Left } else { Turn::Right }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_first_flagged_leaf_while_the_tree_grows() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut nodes, mut leaves) = (Vec::new(), Vec::new());
        assert_eq!(first_with(&nodes, 1), None);
        for count in [1, 2, 3, 17, 100] {
            let old_len = nodes.len();
            nodes.resize(nodes_for(count), 0);
            leaves.resize(count, 0);
            grown(&mut nodes, old_len);
            for _ in 0..2000 {
                let flag = 1 << rng.u8(..32);
                assert_eq!(first_with(&nodes, flag), leaves.iter().position(|leaf| leaf & flag != 0));
                let index = rng.usize(..count);
                leaves[index] = flag;
                set_leaf(&mut nodes, index, flag);
            }
        }
    }
}
