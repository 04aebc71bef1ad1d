//! The top of the dominator tree, with the blocks of one kind under one parent taken together.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::panic::resume_unwind;
use std::thread;

use anyhow::Result;

use super::census::Id;
use super::dominators::{self, Dominators, UNREACHED};
use super::graph::Graph;
use super::kinds::{Kind, Kinds};
use super::pass::Scan;
use super::sharing::{self, MOST_NAMED};
use crate::report::holders::{Branch, Holder, Holders, Root, RootKind, Share, Strays};

const MOST_HOLDERS: usize = 100;
const MOST_BELOW: usize = 8;
const DEEPEST: usize = 6;
/// Past this many, a new branch hangs straight from its holder.
const MOST_BRANCHES: usize = 1 << 18;

/// A holder, or all the blocks of one kind below one twig. A parent comes before its children.
#[derive(Default)]
struct Twig {
    parent: Option<u32>,
    kind: Kind,
    /// Bytes and blocks: its own, and with all below it.
    own: [u64; 2],
    retained: [u64; 2],
    children: Vec<u32>,
}

#[derive(Default)]
struct Tree {
    twigs: Vec<Twig>,
    known: HashMap<(u32, Kind), u32>,
    last: Option<((u32, Kind), u32)>,
}

impl Tree {
    fn add(&mut self, parent: Option<u32>, kind: Kind) -> u32 {
        let twig = self.twigs.len() as u32;
        parent.inspect(|&parent| self.twigs[parent as usize].children.push(twig));
        self.twigs.push(Twig { parent, kind, ..Twig::default() });
        twig
    }

    /// The twig for a block of `kind` whose dominator is in `parent`. A list or a tree stays in one twig.
    fn below(&mut self, parent: u32, kind: Kind) -> u32 {
        let key = (parent, kind);
        let known = self
            .last
            .filter(|last| last.0 == key)
            .map(|last| last.1)
            .or_else(|| self.known.get(&key).copied());
        let twig = known.unwrap_or_else(|| {
            let path: Vec<_> =
                std::iter::successors(Some(parent), |&at| self.twigs[at as usize].parent).collect();
            let (&holder, blocks) = path.split_last().unwrap_or((&parent, &[]));
            let twig = match blocks.iter().find(|&&at| self.twigs[at as usize].kind == kind) {
                Some(&same) => same,
                None if parent != holder && self.twigs.len() > MOST_BRANCHES => {
                    return self.below(holder, kind);
                }
                None if blocks.len() == DEEPEST => self.below(path[1], kind),
                None => self.add(Some(parent), kind),
            };
            self.known.insert(key, twig);
            twig
        });
        self.last = Some((key, twig));
        twig
    }

    fn sum(&mut self) {
        for index in (0..self.twigs.len()).rev() {
            let twig = &mut self.twigs[index];
            add(&mut twig.retained, twig.own);
            if let (Some(parent), retained) = (twig.parent, twig.retained) {
                add(&mut self.twigs[parent as usize].retained, retained);
            }
        }
    }

    /// The heaviest children, down to `least` bytes.
    fn branches(&self, twig: u32, kinds: &Kinds, least: u64) -> Vec<Branch> {
        let mut children = self.twigs[twig as usize].children.clone();
        children.retain(|&child| self.twigs[child as usize].retained[0] >= least);
        children.sort_by_key(|&child| Reverse(self.twigs[child as usize].retained));
        let branch = |&child: &u32| {
            let Twig { kind, own: [bytes, blocks], retained: [retained_bytes, _], .. } =
                self.twigs[child as usize];
            let share = Share { what: kinds.all[usize::from(kind)].clone(), bytes, blocks };
            Branch { share, retained_bytes, below: self.branches(child, kinds, least) }
        };
        children.iter().take(MOST_BELOW).map(branch).collect()
    }

    /// The heaviest kinds anywhere below a twig.
    fn shares(&self, twig: u32, kinds: &Kinds) -> Vec<Share> {
        let (mut sums, mut waiting) = (BTreeMap::new(), self.twigs[twig as usize].children.clone());
        while let Some(twig) = waiting.pop().map(|twig| &self.twigs[twig as usize]) {
            add(sums.entry(twig.kind).or_default(), twig.own);
            waiting.extend(&twig.children);
        }
        let mut sums = Vec::from_iter(sums);
        sums.sort_by_key(|&(_, sum)| Reverse(sum));
        let share = |&(kind, [bytes, blocks]): &(Kind, [u64; 2])| Share {
            what: kinds.all[usize::from(kind)].clone(),
            bytes,
            blocks,
        };
        sums.iter().take(MOST_BELOW).map(share).collect()
    }
}

fn add(sum: &mut [u64; 2], more: [u64; 2]) {
    *sum = [sum[0] + more[0], sum[1] + more[1]];
}

impl Scan<'_> {
    /// A stack holds only what nothing else does: a thread that is working on a table does not own it.
    pub fn holders(mut self) -> Result<Holders> {
        self.block_prints = Vec::new();
        let kinds = self.kinds(|_| true);
        self.still_there()?;
        self.progress.step("working out who retains what", 0);
        let (nodes, weak) = (self.root_nodes(), self.first_stack());
        let mut graph = std::mem::replace(&mut self.graph, Graph::new());
        graph.drop_doubtful(nodes.start);
        // Each of these mostly waits for memory.
        let (sharing, search) = thread::scope(|scope| {
            let sharing = scope.spawn(|| sharing::of(&graph, nodes.start, weak));
            let search = dominators::search(&graph, nodes.start, weak);
            (sharing.join().unwrap_or_else(|panic| resume_unwind(panic)), search)
        });
        let Dominators { numbers, mut above } = dominators::of(search, graph);

        let mut order = vec![0; above.len()];
        (0..)
            .zip(&numbers)
            .filter(|(_, it)| **it != UNREACHED)
            .for_each(|(node, &it)| order[it as usize] = node);
        let (mut tree, mut tops) = (Tree::default(), vec![None; sharing.sets.len()]);
        // Each entry turns from a node's dominator into its twig.
        for (number, &node) in order.iter().enumerate().skip(1) {
            let parent = match above[number] {
                0 => {
                    let keeper = sharing.keepers[usize::from(sharing.of_node[node as usize])];
                    *tops[usize::from(keeper)].get_or_insert_with(|| tree.add(None, 0))
                }
                dominator => above[dominator as usize],
            };
            above[number] =
                kinds.of_block.get(node as usize).map_or(parent, |&kind| tree.below(parent, kind));
        }
        let (mut unreached, mut by_set) = ([0; 2], vec![0; sharing.sets.len()]);
        self.census.blocks().for_each(|block| {
            let (twig, bytes) =
                (above.get(numbers[block.id as usize] as usize), self.census.bytes_of(block).len() as u64);
            add(twig.map_or(&mut unreached, |&twig| &mut tree.twigs[twig as usize].own), [bytes, 1]);
            by_set[usize::from(sharing.of_node[block.id as usize])] += bytes;
        });
        tree.sum();

        let top = |(set, twig): (usize, Option<u32>)| Some((tree.twigs[twig? as usize].retained, set, twig?));
        let mut tops: Vec<_> = tops.into_iter().enumerate().filter_map(top).collect();
        tops.sort_by_key(|&(retained, ..)| Reverse(retained));
        let holder = |&([retained_bytes, retained_blocks], set, twig): &([u64; 2], usize, u32)| {
            let kept =
                (0..by_set.len()).filter(|&other| other != set && usize::from(sharing.keepers[other]) == set);
            let mut others =
                kept.clone().max_by_key(|&other| by_set[other]).map(|other| sharing.sets[other].clone());
            others.iter_mut().for_each(|others| others.retain(|root| !sharing.sets[set].contains(root)));
            Holder {
                root: self.root_of(&sharing.sets[set], nodes.start),
                retained_bytes,
                retained_blocks,
                strays: others.map(|others| Strays {
                    bytes: kept.map(|other| by_set[other]).sum(),
                    from: self.root_of(&others, nodes.start).phrase(),
                }),
                types: tree.shares(twig, &kinds),
                below: tree.branches(twig, &kinds, retained_bytes / 100),
            }
        };
        let racing = "The process ran meanwhile, so what it moved may have the wrong holder, or none. --stop avoids that.";
        Ok(Holders {
            held_bytes: tops.iter().map(|top| top.0[0]).sum(),
            held_blocks: tops.iter().map(|top| top.0[1]).sum(),
            unreached_bytes: unreached[0],
            unreached_blocks: unreached[1],
            holders: tops.iter().filter(|top| top.0[1] > 0).take(MOST_HOLDERS).map(holder).collect(),
            notes: self.notes.iter().cloned().chain((!self.is_exact).then(|| racing.into())).collect(),
        })
    }

    fn root_of(&self, nodes: &[Id], first: Id) -> Root {
        let mut roots = nodes.iter().map(|node| &self.roots[(node - first) as usize]);
        if let (1, Some(only)) = (nodes.len(), roots.clone().next()) {
            return only.clone();
        }
        let mut names: Vec<_> = roots.by_ref().take(MOST_NAMED).map(Root::phrase).collect();
        let name = match roots.next().map(|_| "others".into()).or_else(|| names.pop()) {
            Some(last) => format!("{} and {last}", names.join(", ")),
            None => "several roots".into(),
        };
        Root { kind: RootKind::Shared, name, object: None }
    }
}
