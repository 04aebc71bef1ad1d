//! Mends the graph of a process that ran during the first pass, so that a structure which grows has its holder.
//!
//! The way to it may lead through a block that is newer than the census, or one that was reused after it was read.
//! So a pointer that finds no block is kept as a *loose end*, and blocks that have changed are read again. A second
//! census then says where the loose ends lead. A new block gets no node: its pointers count as its first holder's.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use polymalloc_layers::heap::Memory;
use polymalloc_layers::strategy::MAX_SMALL;

use super::census::{Census, Id};
use super::finder::Finder;
use super::paint::Paint;
use super::pass::Scan;
use super::reader::{self, Piece, Reader};
use crate::inspect::HIGHEST;
use crate::symbols::Maps;

/// Dangling pointers are loose ends too, and a heap may have very many.
const MOST_FROM_BLOCKS: usize = 2 << 20;
/// A loose end counts once its source is reached, which may take another.
const MOST_ROUNDS: usize = 16;

#[derive(Default)]
pub struct LooseEnds {
    /// Where a new block may be, in order: in the heap, or where nothing was mapped.
    places: Vec<Range<usize>>,
    blocks: Id,
    /// A node, and an address.
    pub all: Vec<(Id, usize)>,
}

impl LooseEnds {
    pub fn of(census: &Census, maps: &Maps) -> Self {
        let mut paint = Paint::new();
        paint.set(0..HIGHEST, Some(0));
        maps.0.iter().for_each(|region| paint.set(region.range(), None));
        census.territory.iter().for_each(|own| paint.set(own.clone(), Some(0)));
        let places = paint.within(0..HIGHEST).map(|(place, _)| place).collect();
        Self { places, blocks: census.len as Id, all: Vec::new() }
    }

    #[inline]
    pub fn note(&mut self, source: Id, address: usize) {
        let place = self.places.get(self.places.partition_point(|place| place.end <= address));
        if place.is_some_and(|place| place.contains(&address))
            && (source >= self.blocks || self.all.len() < MOST_FROM_BLOCKS)
        {
            self.all.push((source, address));
        }
    }
}

impl Scan<'_> {
    pub(super) fn mend(&mut self, mut loose: LooseEnds) -> Result<()> {
        self.threads.hold(Some(Duration::ZERO))?;
        self.threads.release();
        self.is_exact = self.threads.stood_still();
        if self.is_exact {
            return Ok(());
        }
        let mut is_reached = vec![false; self.graph.len()];
        (self.root_nodes().start..self.first_stack())
            .for_each(|root| _ = self.graph.mark(root, &mut is_reached));
        self.read_again(&is_reached, &mut loose)?;
        let edges = self.tie(loose.all, &self.take_census(None)?, &mut is_reached);
        self.graph.insert(edges);
        Ok(())
    }

    /// Adds the pointers of changed blocks that lead to no block, or to one that is not reached.
    fn read_again(&self, is_reached: &[bool], loose: &mut LooseEnds) -> Result<()> {
        let (finder, mut reader) = (Finder::of(&self.census), Reader::of(self.subject));
        let has_changed = |piece: &Piece| self.piece_prints.get(&piece.start) != Some(&piece.print());
        let mut add = |source: Id, words: &[u64]| {
            let mut note = |index: usize| loose.note(source, words[index] as usize);
            let found = finder.targets_or(words, Some(0..words.len()), &mut note);
            found.iter().filter(|it| !is_reached[it.1 as usize]).for_each(|it| note(it.0));
        };
        // A large block may have another length by now.
        let (now, maps) = (self.take_census(None)?, self.subject.regions());
        for row in now.rows.iter().filter(|row| row.span.is_none()) {
            let Some(block) = finder.block_at(row.start) else { continue };
            for addresses in reader::pieces(self.subject, &maps, row.start..row.end()) {
                Some(reader.piece(addresses)).filter(has_changed).inspect(|piece| add(block.id, piece.words));
            }
        }
        self.progress.step("reading what has changed", self.census.rows.len());
        for rows in reader::groups(&self.census).filter(|rows| rows[0].span.is_some()) {
            if let Some(piece) = Some(reader.spans(&self.census, rows)).filter(has_changed) {
                let changed = piece
                    .blocks
                    .iter()
                    .filter(|&&it| self.block_prints[it.id as usize] != piece.print_of(it));
                changed.for_each(|block| add(block.id, piece.within(block.range())));
            }
            self.progress.advance(rows.len());
        }
        Ok(())
    }

    /// The edges that the loose ends come to. Variables go first, since a block's may be stale, and stacks last.
    fn tie(&self, mut loose: Vec<(Id, usize)>, now: &Census, is_reached: &mut [bool]) -> Vec<(Id, Id)> {
        let (old, new, maps) = (Finder::of(&self.census), Finder::of(now), self.subject.regions());
        let (look, mut reader) = (self.subject.heap().remote.look(), Reader::of(self.subject));
        let (mut is_read, mut edges, mut words) = (vec![false; now.len], Vec::new(), Vec::new());
        loose.sort_unstable_by(|one, other| other.cmp(one));
        for round in 0..2 * MOST_ROUNDS {
            if round == MOST_ROUNDS {
                self.root_nodes().for_each(|root| _ = self.graph.mark(root, is_reached));
            }
            loose.retain(|&(source, address)| {
                if !is_reached[source as usize] {
                    return true;
                }
                let mut waiting = vec![address];
                while let Some(address) = waiting.pop() {
                    let mut follow = |words: &[u64]| {
                        let onwards = |index: usize| waiting.push(words[index] as usize);
                        for (_, target) in old.targets_or(words, Some(0..words.len()), onwards) {
                            self.graph.mark(target, is_reached);
                            edges.extend(Some((source, target)).filter(|it| edges.last() != Some(it)));
                        }
                    };
                    match new.block_at(address) {
                        _ if old.block_at(address).is_some() => follow(&[address as u64]),
                        Some(block) if std::mem::replace(&mut is_read[block.id as usize], true) => {}
                        Some(block) if block.size <= MAX_SMALL => {
                            words.resize(block.size / 8, 0);
                            look.read(block.start, &mut words).then(|| follow(&words));
                        }
                        Some(block) => {
                            let pieces = reader::pieces(self.subject, &maps, block.range());
                            pieces.into_iter().for_each(|piece| follow(reader.piece(piece).words));
                        }
                        None => {}
                    }
                }
                false
            });
        }
        edges
    }
}
