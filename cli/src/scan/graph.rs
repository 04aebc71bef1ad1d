//! Who points to whom, in four bytes for each node and each edge.

use super::census::Id;

pub struct Graph {
    /// Where each node's edges start in `targets`, and where the last one's end.
    pub starts: Vec<u32>,
    pub targets: Vec<Id>,
}

impl Graph {
    pub const MOST_EDGES: usize = u32::MAX as usize;

    pub fn new() -> Self {
        Self { starts: vec![0], targets: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    /// Adds an edge from the node that comes next, unless it is to itself or repeats the last.
    #[inline]
    pub fn point_to(&mut self, target: Id) {
        let has_edges = self.targets.len() > self.starts[self.len()] as usize;
        if target as usize != self.len() && !(has_edges && self.targets.last() == Some(&target)) {
            self.targets.push(target);
        }
    }

    #[inline]
    pub fn end_node(&mut self) {
        self.starts.push(self.targets.len() as u32);
    }

    #[inline]
    pub fn edges(&self, node: Id) -> &[Id] {
        &self.targets[self.starts[node as usize] as usize..self.starts[node as usize + 1] as usize]
    }

    /// Offers `enter` each target of `from`, and goes on from those that it accepts. It must refuse a node in the end.
    pub fn spread(&self, from: Id, mut enter: impl FnMut(Id) -> bool) {
        let (mut waiting, mut next) = (Vec::new(), Some(from));
        while let Some(node) = next {
            waiting.extend(self.edges(node).iter().copied().filter(|&target| enter(target)));
            next = waiting.pop();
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

    /// Mostly short edges, so that there are long chains as well as cycles. None leads to the last `roots` nodes.
    #[cfg(test)]
    pub fn random(random: &mut fastrand::Rng, blocks: usize, roots: usize) -> Self {
        let (mut graph, most) = (Self::new(), random.usize(1..4));
        for node in 0..blocks + roots {
            for _ in 0..random.usize(..=most) {
                let reach = if random.u8(..4) == 0 { blocks } else { 3 };
                graph.point_to(((node + random.usize(..reach)) % blocks) as Id);
            }
            graph.end_node();
        }
        graph
    }
}
