//! Which roots reach each block. That names the holders of what no single one dominates.

use std::collections::HashMap;

use super::census::Id;
use super::graph::Graph;

/// A set has up to this many roots, and then one more that stands for all the rest.
pub const MOST_NAMED: usize = 3;

/// An index into [`Sharing::sets`].
pub type Set = u16;

const MANY: Set = 1;
/// Some holders keep the blocks that they share, if they have this many times the pointers of all others into them.
const OUTNUMBERS: u64 = 4;

pub struct Sharing {
    /// The first is empty. The second takes the place of any for which there is no number.
    pub sets: Vec<Vec<Id>>,
    pub of_node: Vec<Set>,
    /// For each set, the one whose blocks its own count among. That is mostly itself.
    pub keepers: Vec<Set>,
}

/// `roots` and `weak` are as for [`super::dominators::search`]. Each block changes its set four times at most.
pub fn of(graph: &Graph, roots: Id, weak: Id) -> Sharing {
    let (mut sets, mut of_node) = (vec![Vec::new(); 2], vec![0; graph.len()]);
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
        of_node[root as usize] = widen(0);
        graph.spread(root, |node| {
            let old = of_node[node as usize];
            let (_, new) =
                *last.insert(last.filter(|&(from, _)| from == old).unwrap_or_else(|| (old, widen(old))));
            of_node[node as usize] = new;
            new != old
        });
    }
    let keepers = keepers(graph, &sets, &of_node, roots, weak);
    Sharing { sets, of_node, keepers }
}

/// `free` does not clear a block, so the unused bytes of a later one may point anywhere. One such word into a hash
/// table's list would make all the rest of it shared. So a few pointers from blocks do not count against a great many.
/// A root's own pointer always does.
fn keepers(graph: &Graph, sets: &[Vec<Id>], of_node: &[Set], roots: Id, weak: Id) -> Vec<Set> {
    let is_weak = |set: Set| sets[usize::from(set)].first().is_some_and(|&first| first >= weak);
    // From each set into each other: how many pointers, and whether a root has one.
    let mut entries = vec![HashMap::<Set, (u64, bool)>::new(); sets.len()];
    for (node, &from) in (0..).zip(of_node).filter(|&(_, &from)| from != 0) {
        for to in graph.edges(node).iter().map(|&target| of_node[target as usize]) {
            if to != from && is_weak(to) == is_weak(from) {
                let entry = entries[usize::from(to)].entry(from).or_default();
                *entry = (entry.0 + 1, entry.1 || node >= roots);
            }
        }
    }
    let keeper = |set: Set| {
        let entries = &entries[usize::from(set)];
        let (&most, &(pointers, _)) = entries.iter().max_by_key(|(_, entry)| entry.0)?;
        let mut others = entries.iter().filter(|&(&from, _)| from != most).map(|(_, &entry)| entry);
        let strays = others.try_fold(0, |sum, (count, is_own)| (!is_own).then_some(sum + count))?;
        (set != MANY && most != MANY && pointers >= OUTNUMBERS * strays).then_some(most)
    };
    let next: Vec<_> = (0..sets.len()).map(|set| keeper(set as Set)).collect();
    // Pointers lead only to sets with more roots, or earlier ones, so these chains end.
    let last = |set| std::iter::successors(Some(set), |&set| next[usize::from(set)]).last().unwrap_or(set);
    (0..sets.len()).map(|set| last(set as Set)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stray_pointer_does_not_take_a_list_from_its_table_but_a_second_index_or_a_variable_shares_it() {
        // A list of 20, a table of all of it, another block, and a root for each of those two.
        for (from_block, from_root, is_kept) in
            [(3..5, 0..0, true), (0..20, 0..0, false), (0..0, 3..4, false)]
        {
            let mut graph = Graph::new();
            let rest = [(0..20).collect(), from_block.collect(), vec![20], from_root.chain([21]).collect()];
            for targets in (1..=20).map(|next| vec![next.min(19)]).chain(rest) {
                targets.into_iter().for_each(|target| graph.point_to(target, false));
                graph.end_node();
            }
            let Sharing { sets, of_node, keepers } = of(&graph, 22, 24);
            assert_eq!(
                sets[usize::from(keepers[usize::from(of_node[19])])],
                [22, 23][..2 - usize::from(is_kept)]
            );
        }
    }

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
