//! Who points to whom, in four bytes for each node and each edge.

use std::collections::VecDeque;

use polymalloc_layers::os::arch;

use super::census::Id;

/// How far ahead of itself a loop starts to load.
pub const AHEAD: usize = 16;
const STRIDE: usize = 256;

/// Starts to load an item, which need not exist.
#[inline]
pub fn prefetch<T>(items: &[T], index: usize) {
    arch::prefetch(items.as_ptr().wrapping_add(index).addr());
}

pub struct Graph {
    /// Where each node's edges start in `targets`, and where the last one's end.
    pub starts: Vec<u32>,
    pub targets: Vec<Id>,
    /// Every [`STRIDE`]th of `starts`. These few stay in the CPU's cache.
    marks: Vec<u32>,
    /// A bit for each edge that probably means the end of another block. It stops after the last such edge.
    doubts: Vec<u64>,
}

impl Graph {
    pub const MOST_EDGES: usize = u32::MAX as usize;

    pub fn new() -> Self {
        Self::of(vec![0], Vec::new())
    }

    pub fn of(starts: Vec<u32>, targets: Vec<Id>) -> Self {
        Self { starts, targets, marks: vec![0], doubts: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Adds an edge from the node that comes next, unless it is to itself or repeats the last.
    #[inline]
    pub fn point_to(&mut self, target: Id, is_doubtful: bool) {
        let has_edges = self.targets.len() > self.starts[self.len()] as usize;
        if target as usize != self.len() && !(has_edges && self.targets.last() == Some(&target)) {
            if is_doubtful {
                self.doubt(self.targets.len());
            }
            self.targets.push(target);
        }
    }

    #[inline]
    pub fn end_node(&mut self) {
        self.starts.push(self.targets.len() as u32);
        if self.len().is_multiple_of(STRIDE) {
            self.marks.push(self.targets.len() as u32);
        }
    }

    /// Adds edges, each from one node that it has to another.
    pub fn insert(&mut self, mut edges: Vec<(Id, Id)>) {
        edges.sort_unstable();
        let places = Vec::from_iter(edges.iter().map(|&(from, _)| self.starts[from as usize + 1] as usize));
        let doubts = std::mem::take(&mut self.doubts);
        for edge in (0..64 * doubts.len()).filter(|edge| doubts[edge / 64] >> (edge % 64) & 1 == 1) {
            self.doubt(edge + places.partition_point(|&place| place <= edge));
        }
        let mut end = self.targets.len();
        self.targets.resize(end + edges.len(), 0);
        for (before, (&(_, to), &place)) in edges.iter().zip(&places).enumerate().rev() {
            self.targets.copy_within(place..end, place + before + 1);
            (self.targets[place + before], end) = (to, place);
        }
        let mut before = 0;
        for (node, start) in (0..).zip(&mut self.starts) {
            before += edges[before..].iter().take_while(|&&(from, _)| from < node).count();
            *start += before as u32;
        }
        self.marks = self.starts.iter().copied().step_by(STRIDE).collect();
    }

    fn doubt(&mut self, edge: usize) {
        self.doubts.resize(edge / 64 + 1, 0);
        self.doubts[edge / 64] |= 1 << (edge % 64);
    }

    /// Starts to load a node's edges from where they would be if its neighbours all had as many. Along a list in no
    /// order, that makes one wait for memory out of two.
    #[inline]
    pub fn prefetch(&self, node: Id) {
        let node = node as usize;
        prefetch(&self.starts, node);
        if let Some(&[first, next, ..]) = self.marks.get(node / STRIDE..) {
            prefetch(&self.targets, first as usize + (next - first) as usize * (node % STRIDE) / STRIDE);
        }
    }

    #[inline]
    pub fn edges(&self, node: Id) -> &[Id] {
        &self.targets[self.starts[node as usize] as usize..self.starts[node as usize + 1] as usize]
    }

    /// Offers `enter` each target of `from`, and goes on from those that it accepts. It must refuse a node in the end.
    pub fn spread(&self, from: Id, mut enter: impl FnMut(Id) -> bool) {
        // Breadth first, so that it knows which nodes come soon.
        let (mut waiting, mut next) = (VecDeque::new(), Some(from));
        while let Some(node) = next {
            for &target in self.edges(node) {
                self.prefetch(target);
                if enter(target) {
                    waiting.push_back(target);
                }
            }
            waiting.get(AHEAD).inspect(|&&soon| self.prefetch(soon));
            next = waiting.pop_front();
        }
    }

    /// Marks a node and all that it leads to. Returns whether it is new.
    pub fn mark(&self, node: Id, is_marked: &mut [bool]) -> bool {
        let mut enter = |node: Id| !std::mem::replace(&mut is_marked[node as usize], true);
        enter(node) && {
            self.spread(node, enter);
            true
        }
    }

    /// Turns each doubtful edge into one from its node to itself, unless the roots from `roots` on need it.
    pub fn drop_doubtful(&mut self, roots: Id) {
        let (doubts, mut dropped) = (std::mem::take(&mut self.doubts), Vec::new());
        for node in (0..self.len()).take_while(|_| !doubts.is_empty()) {
            let edges = self.starts[node] as usize..self.starts[node + 1] as usize;
            for edge in
                edges.filter(|edge| doubts.get(edge / 64).is_some_and(|bits| bits >> (edge % 64) & 1 == 1))
            {
                dropped.push((edge as u32, std::mem::replace(&mut self.targets[edge], node as Id)));
            }
        }
        let mut is_reached = vec![false; self.len()];
        (roots..self.len() as Id)
            .filter(|_| !dropped.is_empty())
            .for_each(|root| _ = self.mark(root, &mut is_reached));
        for (edge, target) in dropped.into_iter().filter(|&(_, target)| !is_reached[target as usize]) {
            self.targets[edge as usize] = target;
        }
    }

    /// Mostly short edges, so that there are long chains as well as cycles. None leads to the last `roots` nodes.
    #[cfg(test)]
    pub fn random(random: &mut fastrand::Rng, blocks: usize, roots: usize) -> Self {
        let (mut graph, most) = (Self::new(), random.usize(1..4));
        for node in 0..blocks + roots {
            for _ in 0..random.usize(..=most) {
                let reach = if random.u8(..4) == 0 { blocks } else { 3 };
                graph.point_to(((node + random.usize(..reach)) % blocks) as Id, random.u8(..4) == 0);
            }
            graph.end_node();
        }
        graph
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inserted_edges_follow_each_nodes_own_and_leave_its_doubts_in_place() {
        let mut random = fastrand::Rng::with_seed(1);
        let listed = |graph: &Graph| {
            let is_doubted =
                |edge: usize| graph.doubts.get(edge / 64).is_some_and(|it| it >> (edge % 64) & 1 == 1);
            let edge = |edge: u32| (graph.targets[edge as usize], is_doubted(edge as usize));
            Vec::from_iter(graph.starts.windows(2).map(|ends| Vec::from_iter((ends[0]..ends[1]).map(edge))))
        };
        for _ in 0..200 {
            let mut graph = Graph::random(&mut random, 100, 2);
            let mut edges =
                Vec::from_iter((0..random.u8(..40)).map(|_| (random.u32(..102), random.u32(..100))));
            let mut expected = listed(&graph);
            graph.insert(edges.clone());
            edges.sort_unstable();
            edges.into_iter().for_each(|(from, to)| expected[from as usize].push((to, false)));
            assert_eq!(listed(&graph), expected);
        }
    }

    #[test]
    fn without_its_doubtful_edges_a_graph_reaches_the_same_nodes() {
        let (mut random, mut changed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..500 {
            let mut graph = Graph::random(&mut random, 30, 1);
            let state = |graph: &Graph| {
                let mut is_reached = vec![false; 31];
                graph.mark(30, &mut is_reached);
                (is_reached, graph.targets.clone())
            };
            let before = state(&graph);
            graph.drop_doubtful(30);
            assert_eq!(state(&graph).0, before.0);
            changed += usize::from(graph.targets != before.1);
        }
        assert!(changed > 50);
    }
}
