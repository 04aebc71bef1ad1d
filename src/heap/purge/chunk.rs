//! The one way down: a step of a purge, in one chunk.
//!
//! It takes free memory out under the locks, calls the kernel with none held, and puts it back clean.

use super::goal::{Depth, Goal};
use super::spans::spare_runs;
use crate::arena::{Age, CHUNK, Density, Owner, PAGE, Run, bytes_in};
use crate::heap::shard::{Locked, Return};
use crate::heap::small::{Span, State, Supply};
use crate::heap::state::Heap;
use crate::os::memory;
use crate::structures::runs::runs_of;
use crate::tuning::{HUGE_AFTER, WORTHWHILE};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

/// The most stretches that go back in one step, which bounds its time.
const BATCH: usize = 32;

/// What a step has taken out: spans, and runs between spans.
struct Batch {
    pieces: [(Run, Option<Span>); BATCH],
    len: usize,
    stretches: usize,
}

impl Batch {
    fn has_room(&self) -> bool {
        self.stretches < BATCH
    }

    /// Returns whether there is room for more.
    fn add(&mut self, run: Run, span: Option<Span>, stretches: usize) -> bool {
        self.pieces[self.len] = (run, span);
        (self.len, self.stretches) = (self.len + 1, self.stretches + stretches.max(1));
        self.has_room()
    }
}

impl Heap {
    /// Gives back what the goal allows of a chunk. Returns false if there is more for another step.
    #[inline]
    pub(super) fn purge_chunk(&self, supply: Supply, index: usize, goal: &mut Goal) -> bool {
        let (chunk, depth) = (self.shards.arena.chunk(index), goal.depth);
        let unseen = if depth == Depth::All { Age::Left } else { Age::Aged };
        let has_spans = goal.spans && chunk.in_spans.get() >= unseen;
        let has_pages = match depth {
            Depth::Chunks => false,
            Depth::Pages => chunk.idle() != 0,
            Depth::Aged => chunk.idle() != chunk.aged.get() || self.is_worth_it(index, chunk.aged.get()),
            Depth::All => chunk.idle() != 0 || chunk.free.get() != 0 && chunk.huge.load(Relaxed),
        };
        let has_nodes = depth >= Depth::Aged && chunk.in_tree.get() >= unseen;
        !(has_spans || has_pages || has_nodes || chunk.is_empty())
            || self.step(supply, index, goal, has_spans)
    }

    /// Splits a huge page that has gone back in part. That takes as long as a slice may, so it is begun only early
    /// in one. Returns false if it is still to do.
    pub(super) fn split(&self, index: usize, goal: &mut Goal) -> bool {
        let arena = &self.shards.arena;
        !arena.chunk(index).awaits_split()
            || goal.may_take_long().then(|| arena.backing.split(arena.space(), index)).is_some()
    }

    /// How much must go from a chunk at once.
    fn least_to_purge(&self, index: usize) -> usize {
        if self.shards.arena.chunk(index).huge.load(Relaxed) { CHUNK / WORTHWHILE } else { 1 }
    }

    fn is_worth_it(&self, index: usize, pages: u128) -> bool {
        bytes_in(pages) >= self.least_to_purge(index)
    }

    #[inline(never)]
    fn step(&self, supply: Supply, index: usize, goal: &mut Goal, has_spans: bool) -> bool {
        let (chunk, depth) = (self.shards.arena.chunk(index), goal.depth);
        let least = if depth == Depth::Aged { self.least_to_purge(index) } else { 0 };
        let in_spans = if has_spans && least > 1 { self.aged_in_spans(supply, index, least) } else { 0 };
        let Some(mut shard) = self.lock_chunk(index, depth) else { return true };
        if chunk.is_empty() {
            self.surrender(shard, index, goal);
            return true;
        }
        let mut batch = Batch { pieces: [(Run { start: 0, len: 0 }, None); _], len: 0, stretches: 0 };
        let may_purge =
            depth > Depth::Chunks && take_pages(&mut shard, index, goal, (least, in_spans), &mut batch);
        drop(shard);
        if has_spans && batch.has_room() {
            self.take_spans(supply, (index, depth), may_purge || least <= 1, |span, more| {
                self.shards.arena.backing.count_given_back(more);
                batch.add(span.run(self.map()), Some(span), spare_runs(self.map(), span).count())
            });
        }
        !self.give_back(supply, index, &mut batch.pieces[..batch.len], goal) || batch.has_room()
    }

    /// Locks the shard that has a chunk.
    fn lock_chunk(&self, index: usize, depth: Depth) -> Option<Locked<'_>> {
        let owner = Some(self.shards.arena.chunk(index).owner()).filter(|&owner| owner != Owner::NONE)?;
        let id = owner.shard();
        let shard = if depth == Depth::All { self.shards.lock(id) } else { self.shards.lock_soon(id)? };
        (self.shards.arena.chunk(index).owner() == owner).then_some(shard)
    }

    /// Returns an empty chunk to the arena, with those below it as far as there is time.
    fn surrender(&self, mut shard: Locked, index: usize, goal: &mut Goal) {
        let (arena, site) = (&self.shards.arena, shard.site);
        let chunk = arena.chunk(index);
        if goal.depth == Depth::Aged && chunk.aged.get() != chunk.idle() || goal.missing() == 0 {
            return chunk.aged.set(chunk.idle());
        }
        // A huge page is quick to give back.
        let quick = if chunk.huge.load(Relaxed) && goal.depth != Depth::Aged { BATCH / 4 * CHUNK } else { 0 };
        let most = goal.own.saturating_sub(goal.gone).max(quick).min(goal.missing()).div_ceil(CHUNK);
        let is_alike =
            |&below: &usize| arena.chunk(below).owner() == chunk.owner() && arena.chunk(below).is_empty();
        let chunks =
            index - (0..index).rev().take(most.saturating_sub(1)).take_while(is_alike).count()..index + 1;
        goal.gone += chunks.clone().map(|index| bytes_in(arena.chunk(index).idle())).sum::<usize>();
        shard.pages.surrender(site, chunks.clone());
        drop(shard);
        // SAFETY: the shard has given them up.
        unsafe { arena.take_back(chunks) };
    }

    /// Gives the pieces to the kernel, neighbours in one call, and then puts them back. Returns whether they went.
    fn give_back(
        &self,
        supply: Supply,
        index: usize,
        pieces: &mut [(Run, Option<Span>)],
        goal: &mut Goal,
    ) -> bool {
        let (arena, start) = (&self.shards.arena, index * CHUNK);
        pieces.sort_unstable_by_key(|(run, _)| run.start);
        // A span's last pages are not worth the next chunk's huge page.
        let spares_next = goal.depth == Depth::Aged && arena.chunk(index + 1).huge.load(Relaxed);
        let end = start + if spares_next { CHUNK } else { 2 * CHUNK };
        let runs = pieces.iter().flat_map(|&(run, span)| {
            span.into_iter()
                .flat_map(|span| spare_runs(self.map(), span))
                .chain(span.is_none().then_some(run))
        });
        let mut runs = runs.peekable();
        let joined = std::iter::from_fn(move || {
            let mut run = runs.next()?;
            while let Some(next) = runs.next_if(|next| next.start == run.end()) {
                run.len += next.len;
            }
            Some(memory::whole_pages(run.start..run.end().min(end)))
        });
        let mut joined = joined.filter(|offsets| !offsets.is_empty()).peekable();
        let beside = joined.peek().map(|first| if first.start > start { first.start - 1 } else { first.end });
        let live = pieces.iter().find_map(|&(run, span)| {
            let spare = spare_runs(self.map(), span?).next().filter(|spare| spare.start == run.start);
            Some(spare.map_or(run.start, Run::end)).filter(|&live| live < start + CHUNK)
        });
        let is_gone = beside.is_some_and(|beside| {
            arena.backing.put_off_split(
                arena.space(),
                live.unwrap_or(beside).min(start + CHUNK - 1),
                live.is_some(),
            );
            // SAFETY: the pieces are ours. No block there is live, and a span that is being purged hands none out.
            joined.all(|it| unsafe { self.shards.discard(Run::between(it.start, it.end)) })
        });
        for &(run, span) in &*pieces {
            match span {
                Some(span) => self.put_span_back(supply, span),
                // SAFETY: the run is ours until it is given.
                None if is_gone => unsafe {
                    arena.space().discard_tables(run);
                    arena.backing.count_given_back(memory::whole_pages(run.start..run.end()).len());
                    self.shards.give(run, Return::Purged);
                    goal.gone += run.len;
                },
                // SAFETY: the same.
                None => unsafe { self.shards.give(run, Return::Refused) },
            }
        }
        is_gone
    }

    /// Asks again for a huge page in a dense chunk that has filled up without one. The kernel joins its pages in its
    /// own time.
    pub(super) fn offer_huge_page(&self, index: usize) {
        let (arena, chunk) = (&self.shards.arena, self.shards.arena.chunk(index));
        let lacks_one =
            chunk.owner().density() == Density::Dense && chunk.free.get() == 0 && !chunk.is_advised();
        let has_earned = || self.lock_chunk(index, Depth::Aged).is_some_and(|it| it.pages.grown > HUGE_AFTER);
        if lacks_one && chunk.in_spans.get() == Age::New && arena.policy.grants_huge(true) && has_earned() {
            let room = self.spans_in(index).map(|(span, _)| match span.state() {
                _ if span.purged() > 0 => CHUNK,
                State::Full => 0,
                _ => span.range(self.map()).len(),
            });
            if room.sum::<usize>() < CHUNK / WORTHWHILE {
                arena.backing.offer_huge_page(arena.space(), index);
            }
        }
    }
}

/// Takes out what may go from between a chunk's spans, and lets the rest age. Returns false if that and the bytes
/// `in_spans` are less than the `least`.
fn take_pages(
    shard: &mut Locked,
    index: usize,
    goal: &Goal,
    (least, in_spans): (usize, usize),
    batch: &mut Batch,
) -> bool {
    let (site, chunk, is_aging) = (shard.site, shard.site.arena.chunk(index), goal.depth == Depth::Aged);
    let young = if goal.missing() == 0 {
        u128::MAX
    } else if is_aging {
        chunk.idle() & !chunk.aged.get()
    } else {
        0
    };
    let age = chunk.in_tree.get();
    let has_nodes = goal.depth == Depth::All || is_aging && goal.spans && age < Age::New;
    // SAFETY: the chunk is this shard's, and we hold its lock.
    let next_node = |from| {
        (has_nodes && age > Age::Nothing).then(|| unsafe { site.placement.small_node(chunk, from) })?
    };
    let nodes =
        || std::iter::successors(next_node(chunk.tree_swept.load(Relaxed) as usize), |it| next_node(it.end));
    let is_worth_it =
        bytes_in(chunk.idle() & !young) + nodes().map(|it| it.len()).sum::<usize>() + in_spans >= least;
    if is_worth_it {
        shard.pages.count_huge_page(site, index);
        let mut take = |bytes: Range<usize>| {
            let run = Run { start: index * CHUNK + bytes.start, len: bytes.len() };
            shard.pages.take_out(site, run);
            batch.add(run, None, 1)
        };
        let pages =
            runs_of(chunk.idle() & !young).map(|it| memory::whole_pages(it.start * PAGE..it.end * PAGE));
        let has_room = pages.filter(|bytes| !bytes.is_empty()).all(&mut take);
        // Nothing says that a node is clean, so the next step goes on from the last.
        let last = has_room.then(|| nodes().find(|node| !take(node.clone())));
        last.inspect(|last| chunk.tree_swept.store(last.as_ref().map_or(0, |node| node.end as u32), Relaxed));
    }
    if is_aging {
        chunk.aged.set(chunk.idle());
    }
    if goal.depth >= Depth::Aged && batch.has_room() {
        chunk.in_tree.clear();
        let left = if is_worth_it && has_nodes { Age::Nothing } else { age.min(Age::Left) };
        chunk.in_tree.raise(if !has_nodes && age == Age::New { Age::Aged } else { left });
    }
    is_worth_it
}
