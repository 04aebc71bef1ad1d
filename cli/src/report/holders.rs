//! What keeps a heap's blocks alive, and its text.

use serde::{Deserialize, Serialize};

use super::leaks::What;
use crate::text::{amount, counted, printable, share};

const MOST_SHOWN: usize = 12;

#[derive(Clone, Deserialize, Serialize)]
pub struct Holders {
    pub held_bytes: u64,
    pub held_blocks: u64,
    /// Lost, or only missed, if the process was moving pointers.
    pub unreached_bytes: u64,
    pub unreached_blocks: u64,
    /// The largest first. No block counts for two.
    pub holders: Vec<Holder>,
    pub notes: Vec<String>,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Holder {
    #[serde(flatten)]
    pub root: Root,
    /// What would be lost without it.
    pub retained_bytes: u64,
    pub retained_blocks: u64,
    pub strays: Option<Strays>,
    /// The largest of that, by type or size.
    pub types: Vec<Share>,
    pub below: Vec<Branch>,
}

/// The part of what a holder retains that others reach too, by so few pointers that those are taken for stale.
#[derive(Clone, Deserialize, Serialize)]
pub struct Strays {
    pub bytes: u64,
    /// Those that reach most of it.
    pub from: String,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Root {
    pub kind: RootKind,
    pub name: String,
    /// The path of the program or library.
    pub object: Option<String>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RootKind {
    Variable,
    /// An object's data that has no symbol.
    Data,
    /// With the thread's registers.
    Stack,
    ThreadLocals,
    Mapping,
    Kernel,
    /// Several roots, each of which reaches the blocks.
    Shared,
}

#[derive(Clone, Deserialize, Serialize)]
pub struct Share {
    #[serde(flatten)]
    pub what: What,
    pub bytes: u64,
    pub blocks: u64,
}

/// Some blocks, and what only they lead to.
#[derive(Clone, Deserialize, Serialize)]
pub struct Branch {
    #[serde(flatten)]
    pub share: Share,
    pub retained_bytes: u64,
    pub below: Vec<Branch>,
}

impl Root {
    pub fn phrase(&self) -> String {
        let name = &self.name;
        match self.kind {
            RootKind::Variable => format!("`{name}`"),
            RootKind::Data => format!("unnamed data of {name}"),
            RootKind::Stack => format!("the stack of thread {name}"),
            RootKind::ThreadLocals => format!("a thread-local of thread {name}"),
            RootKind::Mapping => format!("the mapping at {name}"),
            RootKind::Kernel => format!("data registered with {name}"),
            RootKind::Shared => name.clone(),
        }
    }
}

impl Holder {
    /// Such as `` `table` retains 1.2 GiB: 9,800,000 `Session` ``, safe on a terminal.
    pub fn sentence(&self) -> String {
        let verb = if self.root.kind == RootKind::Shared { "together retain" } else { "retains" };
        let mostly = self.mostly().map(|it| format!(": {}", it.what.counted(it.blocks))).unwrap_or_default();
        format!("{} {verb} {}{mostly}", printable(&self.root.phrase()), amount(self.retained_bytes))
    }

    /// The commonest type that retains half of it. Failing that, what takes the most room.
    fn mostly(&self) -> Option<&Share> {
        let heavy = |branches: &'_ [Branch]| {
            branches.first().filter(|it| it.retained_bytes >= self.retained_bytes / 2).is_some()
        };
        let chain = std::iter::successors(Some(&self.below[..]), |below| Some(&below.first()?.below[..]));
        let typed = chain
            .take_while(|below| heavy(below))
            .map(|below| &below[0].share)
            .filter(|it| it.what.name.is_some());
        let commonest = typed.max_by_key(|it| it.blocks).filter(|it| it.blocks > 1);
        commonest
            .map(|it| self.types.iter().find(|all| all.what == it.what).unwrap_or(it))
            .or(self.types.first())
    }
}

impl Holders {
    pub fn lines(&self, title: &str) -> Vec<String> {
        let held = format!(
            "{} in {} is held in {title}.",
            amount(self.held_bytes),
            counted(self.held_blocks, "block")
        );
        let (mut lines, shown) = (vec![held], &self.holders[..self.holders.len().min(MOST_SHOWN)]);
        let mut is_detailed = true;
        for holder in shown {
            lines.extend(is_detailed.then(String::new));
            lines.push(format!(
                "{:>4}  {}",
                share(holder.retained_bytes, self.held_bytes),
                holder.sentence()
            ));
            for Strays { bytes, from } in holder.strays.iter().filter(|it| it.bytes >= self.held_bytes / 50) {
                lines.push(format!(
                    "      (a few pointers, perhaps stale, lead to {} of that from {})",
                    amount(*bytes),
                    printable(from)
                ));
            }
            let is_plain = matches!(&holder.below[..], [only] if only.below.is_empty());
            is_detailed = !is_plain && holder.retained_bytes >= self.held_bytes / 50;
            if is_detailed {
                list(&holder.below, 0, holder.retained_bytes / 20, &mut lines);
            }
        }
        let rest = self.held_bytes.saturating_sub(shown.iter().map(|holder| holder.retained_bytes).sum());
        lines.extend((rest > 0).then(|| {
            format!("{:>4}  smaller holders retain {}", share(rest, self.held_bytes), amount(rest))
        }));
        lines
    }
}

fn list(branches: &[Branch], depth: usize, least: u64, lines: &mut Vec<String>) {
    for Branch { share, retained_bytes, below } in branches.iter().filter(|it| it.retained_bytes >= least) {
        lines.push(format!(
            "{:>17}  {}{}",
            amount(*retained_bytes),
            "  ".repeat(depth),
            share.what.counted(share.blocks)
        ));
        list(below, depth + 1, least, lines);
    }
}
