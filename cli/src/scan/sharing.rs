//! Which roots reach each block. That names the holders of what no single one dominates.

use std::collections::HashMap;

use super::census::Id;
use super::graph::Graph;

/// A set has up to this many roots, and then one more that stands for all the rest.
pub const MOST_NAMED: usize = 3;

/// An index into [`Sharing::sets`].
pub type Set = u16;

pub struct Sharing {
    /// The first is empty. The second takes the place of any for which there is no number.
    pub sets: Vec<Vec<Id>>,
    pub of_node: Vec<Set>,
}

/// `roots` and `weak` are as for [`super::dominators::of`]. Each block changes its set four times at most.
pub fn of(graph: &Graph, roots: Id, weak: Id) -> Sharing {
    const MANY: Set = 1;
    let mut sharing = Sharing { sets: vec![Vec::new(); 2], of_node: vec![0; graph.len()] };
    let Sharing { sets, of_node } = &mut sharing;
    for root in roots..graph.len() as Id {
        let (mut with_root, mut last) = (HashMap::new(), None);
        let mut widen = |old: Set| {
            let members = &sets[usize::from(old)];
            let is_strong = root >= weak && members.first().is_some_and(|&first| first < weak);
            if old == MANY || is_strong || members.len() > MOST_NAMED || members.last() == Some(&root) {
                return old;
            }
            *with_root.entry(old).or_insert_with(|| {
                let number = Set::try_from(sets.len());
                number.inspect(|_| sets.push([&sets[usize::from(old)][..], &[root]].concat())).unwrap_or(MANY)
            })
        };
        graph.spread(root, |node| {
            let old = of_node[node as usize];
            let (_, new) =
                *last.insert(last.filter(|&(from, _)| from == old).unwrap_or_else(|| (old, widen(old))));
            of_node[node as usize] = new;
            new != old
        });
    }
    sharing
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_has_the_first_roots_that_reach_the_block() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (blocks, roots) = (random.u32(1..40), random.u32(1..8));
            let (graph, weak) =
                (Graph::random(&mut random, blocks as usize, roots as usize), blocks + random.u32(..=roots));
            let sharing = of(&graph, blocks, weak);
            for block in 0..blocks as usize {
                let reaches = |&root: &Id| {
                    let mut is_reached = vec![false; graph.len()];
                    graph.mark(root, &mut is_reached) && is_reached[block]
                };
                let mut expected: Vec<_> =
                    (blocks..blocks + roots).filter(reaches).take(MOST_NAMED + 1).collect();
                if expected.first().is_some_and(|&first| first < weak) {
                    expected.retain(|&root| root < weak);
                }
                assert_eq!(sharing.sets[usize::from(sharing.of_node[block])], expected);
            }
        }
    }
}
