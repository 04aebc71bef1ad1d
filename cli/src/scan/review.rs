//! Gives the blocks that the first pass did not reach every chance, in a process that ran meanwhile.
//!
//! A pointer that moves from where a pass has yet to read to where it has read is missed. But a lost block stays lost:
//! nothing points to it, nobody writes it and nobody frees it. So the memory is read again and again, and any of those
//! three clears a suspect for good. Each pass goes in a new random order, and so misses a moving pointer half the
//! time at most. It begins with the threads stopped and with what has changed before, so it mostly misses none.

use std::collections::HashSet;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::census::{Census, Id};
use super::finder::Finder;
use super::graph::Graph;
use super::pass::Scan;
use super::reader::{self, Piece, Reader};
use super::roots::Roots;

/// Stopping and starting add to this, and the promise is 10 ms.
const PAUSE: Duration = Duration::from_millis(2);
/// The least time from the start of one pass to the next.
const PACE: Duration = Duration::from_millis(20);
/// The suspects are lost once some passes in a row have cleared none: as many as fit in this time, within these bounds.
const QUIET_TIME: Duration = Duration::from_secs(2);
const QUIET_PASSES: Range<u32> = 8..24;
/// A program that keeps reusing memory may clear a lost block now and then, and so never be quiet.
const MOST_PASSES: u32 = 64;

#[derive(Clone, PartialEq, Eq, Hash)]
enum Unit {
    /// Which of its blocks are live is read just before they are.
    Chunk(u32),
    /// Of a root, or of the large block that starts at this address.
    Piece(Range<usize>, Option<usize>),
}

enum Outcome {
    Cleared,
    /// It cleared no suspect, but some new memory was gone before it was read.
    Outrun,
    Quiet,
}

impl Scan<'_> {
    /// Marks more blocks as held, and returns how many further passes that took.
    pub(super) fn review(&mut self, is_held: &mut [bool]) -> Result<u32> {
        let (mut passes, mut quiet, mut quiet_since, mut changed) = (0, 0, Instant::now(), HashSet::new());
        let mut outrun = 0;
        while !self.is_exact
            && quiet < if quiet_since.elapsed() < QUIET_TIME { QUIET_PASSES.end } else { QUIET_PASSES.start }
            && passes < MOST_PASSES
            && is_held.contains(&false)
        {
            let started = Instant::now();
            let outcome = self.review_once(is_held, &mut changed, passes + 2);
            self.threads.release();
            (passes, quiet) = (passes + u32::from(!self.is_exact), quiet + 1);
            match self.still_there().and(outcome)? {
                Outcome::Cleared => (quiet, quiet_since) = (0, Instant::now()),
                Outcome::Outrun => (quiet, outrun) = (quiet - 1, outrun + 1),
                Outcome::Quiet => {}
            }
            thread::sleep(PACE.saturating_sub(started.elapsed()));
        }
        if outrun > MOST_PASSES - QUIET_PASSES.start && is_held.contains(&false) {
            self.notes.push(
                "The process unmaps memory faster than it can be read, so this is unsure. Use --stop.".into(),
            );
        }
        Ok(passes)
    }

    fn review_once(
        &mut self,
        is_held: &mut [bool],
        changed: &mut HashSet<Unit>,
        number: u32,
    ) -> Result<Outcome> {
        let (subject, now, maps) = (self.subject, self.take_census(None)?, self.subject.regions());
        let (graph, finder, mut units) = (&self.graph, Finder::of(&self.census), Vec::new());
        let mut judge =
            Judge { graph, finder: &finder, prints: &self.block_prints, is_held, has_cleared: false };
        judge.clear_freed(&self.census, &now);
        for row in &now.rows {
            match row.span {
                Some((chunk, _)) => units.push(Unit::Chunk(chunk)),
                None => {
                    let pieces = reader::pieces(subject, &maps, row.start..row.end());
                    units.extend(pieces.into_iter().map(|piece| Unit::Piece(piece, Some(row.start))));
                }
            }
        }
        units.dedup();
        judge.follow(&subject.held_by_kernel());

        let (stopped, threads) = (Instant::now(), self.threads.hold(Some(PAUSE))?);
        if self.threads.stood_still() {
            self.is_exact = true;
            return Ok(Outcome::Quiet);
        }
        // A copying collector's newest mapping may be gone in a moment.
        let (mut reader, mut is_outrun, latest) = (Reader::of(subject), false, subject.regions());
        for range in Roots::fresh(&latest, &self.maps, &now) {
            let pieces = reader::pieces(subject, &latest, range);
            pieces.iter().for_each(|piece| judge.follow(reader.piece(piece.clone()).words));
            is_outrun |= (pieces.is_empty() || reader.missed > 0) && stopped.elapsed() > PAUSE;
        }
        let roots = Roots::find(subject, latest, &self.objects, threads, &now);
        for thread in &roots.threads {
            [&thread.general, &thread.vectors].into_iter().for_each(|words| judge.follow(words));
        }
        let pieces =
            roots.ranges.iter().flat_map(|range| reader::pieces(subject, &roots.maps, range.clone()));
        units.extend(pieces.map(|piece| Unit::Piece(piece, None)));
        fastrand::shuffle(&mut units);
        let is_new = |unit: &Unit| matches!(unit, Unit::Piece(piece, _) if !self.piece_prints.contains_key(&piece.start));
        units.sort_by_cached_key(|unit| !(changed.contains(unit) || is_new(unit)));

        self.progress.step(format!("making sure, in pass {number}"), units.len());
        for unit in units {
            // The threads' own timer might have to wait for this CPU.
            if stopped.elapsed() > PAUSE {
                self.threads.release();
            }
            // What is as it was has nothing new to show. A piece that is new has not been seen to change.
            let mut compare = |piece: &Piece| {
                let print = piece.print();
                self.piece_prints.insert(piece.start, print).map(|before| before != print)
            };
            let mut has_changed = false;
            match &unit {
                Unit::Chunk(index) => {
                    let spans = Census::of_chunk(subject.heap(), *index);
                    for rows in reader::groups(&spans) {
                        let piece = reader.spans(&spans, rows);
                        if compare(&piece) != Some(false) {
                            judge.examine_spans(&piece);
                            has_changed = true;
                        }
                    }
                }
                Unit::Piece(addresses, block) => {
                    let piece = reader.piece(addresses.clone());
                    let comparison = compare(&piece);
                    has_changed = comparison == Some(true);
                    if comparison != Some(false) {
                        block.and_then(|start| finder.block_at(start)).inspect(|block| judge.clear(block.id));
                        judge.follow(piece.words);
                    }
                }
            }
            if has_changed {
                changed.insert(unit);
            }
            self.progress.advance(1);
        }
        self.maps = roots.maps;
        Ok(match (judge.has_cleared, is_outrun) {
            (true, _) => Outcome::Cleared,
            (_, true) => Outcome::Outrun,
            _ => Outcome::Quiet,
        })
    }
}

struct Judge<'a> {
    graph: &'a Graph,
    finder: &'a Finder<'a>,
    prints: &'a [u32],
    is_held: &'a mut [bool],
    has_cleared: bool,
}

impl Judge<'_> {
    fn clear(&mut self, id: Id) {
        self.has_cleared |= self.graph.mark(id, self.is_held);
    }

    fn follow(&mut self, words: &[u64]) {
        self.finder
            .targets(words, Some(0..words.len()))
            .into_iter()
            .for_each(|(_, target)| self.clear(target));
    }

    fn clear_freed(&mut self, then: &Census, now: &Census) {
        let finder = Finder::of(now);
        then.blocks().for_each(|block| {
            let is_live = || finder.block_at(block.start).is_some_and(|it| it.range() == block.range());
            if !self.is_held[block.id as usize] && !is_live() {
                self.clear(block.id);
            }
        });
    }

    /// Follows every block but the suspects that are as they were.
    fn examine_spans(&mut self, piece: &Piece) {
        let mut parts = Vec::new();
        for &block in piece.blocks {
            let suspect = self.finder.block_at(block.start).filter(|it| !self.is_held[it.id as usize]);
            if suspect.is_none_or(|it| self.prints[it.id as usize] != piece.print_of(block)) {
                suspect.inspect(|suspect| self.clear(suspect.id));
                parts.push(piece.indices(block.range()));
            }
        }
        self.finder.targets(piece.words, parts).into_iter().for_each(|(_, target)| self.clear(target));
    }
}
