//! For each node, the nearest one through which every path from a root to it goes.
//!
//! This is the Semi-NCA algorithm of Georgiadis, over a few flat arrays and with no recursion.

use super::census::Id;
use super::graph::{AHEAD, Graph, prefetch};

pub const UNREACHED: u32 = u32::MAX;

/// Nodes are numbered in the order in which a search found them. Number zero stands above all the roots.
pub struct Dominators {
    /// By node.
    pub numbers: Vec<u32>,
    /// By number. A dominator has a lower number.
    pub above: Vec<u32>,
}

/// The tree of a depth-first search, which needs only to read the graph.
pub struct Search {
    numbers: Vec<u32>,
    parents: Vec<u32>,
    first_weak: u32,
}

/// The nodes from `roots` on are the roots. Those from `weak` on count only for what the others do not reach.
pub fn search(graph: &Graph, roots: Id, weak: Id) -> Search {
    let (mut numbers, mut parents, mut first_weak) = (vec![UNREACHED; graph.len()], vec![0], UNREACHED);
    for root in roots..graph.len() as Id {
        if root == weak {
            first_weak = parents.len() as u32;
        }
        descend(graph, root, &mut numbers, &mut parents);
    }
    Search { numbers, parents, first_weak }
}

pub fn of(Search { numbers, parents: mut above, first_weak }: Search, mut graph: Graph) -> Dominators {
    let sources = reverse(&mut graph, &numbers, &above, first_weak);
    drop(graph);
    let semi = semidominators(&sources, &above);
    drop(sources);

    // A dominator is the nearest ancestor that is not below the semidominator. Skew-binary jumps find it in log time.
    let (mut jumps, mut depths) = (vec![0u32; above.len()], vec![0u32; above.len()]);
    for number in 1..above.len() {
        let mut at = above[number] as usize;
        while at as u32 > semi[number] {
            at = if jumps[at] >= semi[number] { jumps[at] } else { above[at] } as usize;
        }
        let (jump, depth) = (jumps[at] as usize, depths[at]);
        let is_even = depth - depths[jump] == depths[jump] - depths[jumps[jump] as usize];
        (above[number], jumps[number], depths[number]) =
            (at as u32, if is_even { jumps[jump] } else { at as u32 }, depth + 1);
    }
    Dominators { numbers, above }
}

fn descend(graph: &Graph, root: Id, numbers: &mut [u32], parents: &mut Vec<u32>) {
    // A node's number, and the edges that are left of it.
    let (mut path, mut next) = (Vec::new(), Some((root, 0)));
    loop {
        if let Some((node, parent)) = next.filter(|&(node, _)| numbers[node as usize] == UNREACHED) {
            numbers[node as usize] = parents.len() as u32;
            path.push((parents.len() as u32, graph.starts[node as usize]..graph.starts[node as usize + 1]));
            parents.push(parent);
            for &target in graph.edges(node).iter().take(AHEAD) {
                graph.prefetch(target);
                prefetch(numbers, target as usize);
            }
        }
        let Some((number, edges)) = path.last_mut() else { return };
        next = edges.next().map(|edge| (graph.targets[edge as usize], *number));
        if edges.len() > AHEAD {
            let soon = graph.targets[edges.start as usize + AHEAD - 1];
            graph.prefetch(soon);
            prefetch(numbers, soon as usize);
        } else if edges.start == edges.end {
            path.pop();
        }
    }
}

/// By number, the sources of each node's edges other than its parent. This spoils the graph's own targets.
fn reverse(graph: &mut Graph, numbers: &[u32], parents: &[u32], first_weak: u32) -> Graph {
    let edges_of = |node: usize| graph.starts[node] as usize..graph.starts[node + 1] as usize;
    let (mut starts, ends) = (vec![0u32; parents.len() + 1], &mut graph.targets);
    ends.iter_mut().for_each(|end| *end = numbers[*end as usize]);
    let soon = |ends: &[u32], edge: usize| ends.get(edge + AHEAD).map_or(0, |&to| to as usize);
    for (node, &from) in numbers.iter().enumerate() {
        for edge in edges_of(node) {
            [parents, &starts].into_iter().for_each(|items| prefetch(items, soon(ends, edge)));
            let to = ends[edge];
            if from != UNREACHED && parents[to as usize] != from && (from < first_weak || to >= first_weak) {
                starts[to as usize] += 1;
            } else {
                ends[edge] = UNREACHED;
            }
        }
    }
    (1..starts.len()).for_each(|number| starts[number] += starts[number - 1]);
    let mut targets = vec![0; starts[parents.len()] as usize];
    for (node, &from) in numbers.iter().enumerate() {
        for edge in edges_of(node).filter(|&edge| ends[edge] != UNREACHED) {
            prefetch(&starts, soon(ends, edge));
            let to = ends[edge];
            starts[to as usize] -= 1;
            targets[starts[to as usize] as usize] = from;
        }
    }
    Graph::of(starts, targets)
}

fn semidominators(sources: &Graph, parents: &[u32]) -> Vec<u32> {
    // For each node that is done: an ancestor, and the least semidominator on the way there.
    let mut forest: Vec<_> = parents.iter().map(|&parent| (parent, parent)).collect();
    let (mut semi, mut path) = (parents.to_vec(), Vec::new());
    for number in (1..parents.len() as u32).rev() {
        for edge in
            (sources.starts[number as usize] as usize..sources.starts[number as usize + 1] as usize).rev()
        {
            let [source, soon, later] =
                [0, AHEAD / 2, AHEAD].map(|ahead| sources.targets[edge.saturating_sub(ahead)]);
            prefetch(&forest, later as usize);
            prefetch(&forest, forest[soon as usize].0 as usize);
            let mut at = source;
            while at > number && forest[at as usize].0 > number {
                path.push(at);
                at = forest[at as usize].0;
            }
            while let Some(below) = path.pop() {
                let (ancestor, least) = forest[at as usize];
                forest[below as usize] = (ancestor, least.min(forest[below as usize].1));
                at = below;
            }
            let least = if source > number { forest[source as usize].1 } else { source };
            semi[number as usize] = semi[number as usize].min(least);
        }
        forest[number as usize].1 = semi[number as usize];
    }
    semi
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_dominates_exactly_what_is_cut_off_without_it() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let (blocks, roots) = (random.usize(1..60), random.usize(1..4));
            let (graph, len) = (Graph::random(&mut random, blocks, roots), blocks + roots);
            let weak = random.usize(blocks..=len);
            let reach = |from: std::ops::Range<usize>, without: usize| {
                let mut is_reached = Vec::from_iter((0..len).map(|node| node == without));
                from.for_each(|root| _ = graph.mark(root as Id, &mut is_reached));
                is_reached
            };
            let copy = Graph::of(graph.starts.clone(), graph.targets.clone());
            let Dominators { numbers, above } = of(search(&graph, blocks as Id, weak as Id), copy);
            let (is_strong, is_reached) = (reach(blocks..weak, len), reach(blocks..len, len));
            for cut in 0..len {
                let left = [reach(blocks..len, cut), reach(blocks..weak, cut)];
                for node in (0..len).filter(|&node| node != cut) {
                    assert_eq!(is_reached[node], numbers[node] != UNREACHED);
                    let first = Some(numbers[node]).filter(|_| is_reached[node]);
                    let mut chain = std::iter::successors(first, |&it| (it != 0).then(|| above[it as usize]));
                    assert_eq!(
                        chain.any(|it| it == numbers[cut]),
                        is_reached[node] && !left[usize::from(is_strong[node])][node]
                    );
                }
            }
        }
    }

    #[test]
    fn many_shared_nodes_at_the_end_of_a_long_chain_take_no_quadratic_time() {
        const LEN: Id = 300_000;
        let mut graph = Graph::new();
        for node in 0..2 * LEN + 1 {
            match node {
                _ if node < LEN - 1 => graph.point_to(node + 1, false),
                _ if node == 2 * LEN => {
                    [0].into_iter().chain(LEN..2 * LEN).for_each(|to| graph.point_to(to, false))
                }
                _ if node == LEN - 1 => (LEN..2 * LEN).for_each(|to| graph.point_to(to, false)),
                _ => {}
            }
            graph.end_node();
        }
        let Dominators { numbers, above } = of(search(&graph, 2 * LEN, 2 * LEN + 1), graph);
        assert!((LEN..2 * LEN).all(|node| above[numbers[node as usize] as usize] == 1));
    }
}
