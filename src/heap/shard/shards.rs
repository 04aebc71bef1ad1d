//! A shard: some chunks and the state of their pages, behind one lock.

use super::mail::Mail;
use super::pages::{Pages, Return, Site};
use super::recent::Recent;
use crate::arena::{Arena, CHUNK, Run, ShardId, Usage};
use crate::heap::huge::Evidence;
use crate::os::Lock;
use crate::os::lock::{Guard, lock_soon};
use crate::strategy::Chosen;
use crate::tuning::{END_OF_BURST, SHARDS};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicUsize};

#[repr(C, align(64))]
pub struct Shard {
    /// These three are the counts of its pages, as they were when the lock was last released.
    pub in_use: AtomicUsize,
    pub idle: [AtomicUsize; 2],
    pub empty: AtomicUsize,
    /// Its part of [`Usage::streak`].
    pub streak: AtomicUsize,
    /// It need not ask the process's budget until it has more than this idle.
    pub credit: AtomicUsize,
    pub mail: Mail,
    pub pages: Lock<Pages>,
    /// The rest is of the threads that are at home here, wherever their blocks lie.
    pub evidence: Evidence,
    /// The new memory that their growing blocks have taken, less what has gone back in exchange.
    pub regrown: AtomicUsize,
    /// Nobody waits for this lock.
    pub recent: Lock<Recent>,
}

impl Shard {
    #[inline]
    pub fn all_idle(&self) -> usize {
        self.idle[0].load(Relaxed) + self.idle[1].load(Relaxed)
    }
}

/// A shard whose lock is held. Nothing that may call the kernel takes one of these.
pub struct Locked<'a> {
    pub site: Site<'a>,
    pub pages: Guard<'a, Pages>,
    shard: &'a Shard,
}

impl Locked<'_> {
    #[cold]
    fn open_mail(&mut self) {
        self.shard.mail.collect().for_each(|(run, why)| self.take_back(run, why));
    }

    #[inline]
    pub fn take_back(&mut self, run: Run, why: Return) {
        self.pages.take_back(self.site, run, why);
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.shard.mail.is_empty() {
            self.open_mail();
        }
        let (before, in_use) =
            (self.shard.in_use.load(Relaxed), self.pages.in_use.saturating_sub(self.pages.taken_out));
        let streak = self.shard.streak.load(Relaxed) + before.saturating_sub(in_use);
        self.shard.streak.store(streak.saturating_sub(END_OF_BURST * in_use.saturating_sub(before)), Relaxed);
        self.shard.in_use.store(in_use, Relaxed);
        self.shard.idle.iter().zip(self.pages.idle).for_each(|(count, idle)| count.store(idle, Relaxed));
        self.shard.empty.store(self.pages.empty, Relaxed);
    }
}

/// The shards of one heap, with the arena and the strategy that they share.
#[repr(C)]
pub struct Shards {
    pub strategy: Chosen,
    /// The highest shard that has had a chunk.
    highest: AtomicU8,
    pub arena: Arena,
    all: [Shard; SHARDS],
}

impl Shards {
    pub const fn new() -> Self {
        // SAFETY: a shard is integers and a lock, which is free when it is zero.
        let all = unsafe { std::mem::zeroed() };
        Self { arena: Arena::new(), strategy: Chosen::new(), highest: AtomicU8::new(0), all }
    }

    #[inline]
    pub fn get(&self, shard: ShardId) -> &Shard {
        &self.all[usize::from(shard) - 1]
    }

    #[inline]
    fn locked<'a>(&'a self, id: ShardId, pages: Guard<'a, Pages>) -> Locked<'a> {
        let placement = self.strategy.ask(|strategy| strategy.placement());
        Locked { site: Site { arena: &self.arena, placement, shard: id }, pages, shard: self.get(id) }
    }

    #[inline]
    pub fn lock(&self, id: ShardId) -> Locked<'_> {
        self.locked(id, self.get(id).pages.lock())
    }

    #[inline]
    pub fn lock_soon(&self, id: ShardId) -> Option<Locked<'_>> {
        Some(self.locked(id, lock_soon(&self.get(id).pages)?))
    }

    pub fn try_lock(&self, id: ShardId) -> Option<Locked<'_>> {
        Some(self.locked(id, self.get(id).pages.try_lock()?))
    }

    /// Frees a run that was claimed or taken out.
    ///
    /// # Safety
    /// The run is the caller's, and nothing uses it again.
    #[inline]
    pub unsafe fn give(&self, run: Run, why: Return) {
        let id = self.arena.chunk(run.start / CHUNK).owner().shard();
        // SAFETY: the caller says so.
        let wait = || (!unsafe { self.get(id).mail.post(&self.arena.map, run, why) }).then(|| self.lock(id));
        match self.lock_soon(id).or_else(wait) {
            Some(mut shard) => shard.take_back(run, why),
            None => drop(self.try_lock(id)),
        }
    }

    /// Frees the large blocks that a shard has kept whole, and mail that came just as its lock was released.
    pub fn tidy(&self, id: ShardId) {
        (!self.get(id).mail.is_empty()).then(|| self.try_lock(id));
        while let Some(run) = self.get(id).recent.try_lock().and_then(|mut recent| recent.take_any()) {
            // SAFETY: the run is ours now.
            unsafe { self.give(run, Return::Freed) };
        }
    }

    /// Gives back a part of what is claimed or taken out. Returns whether its whole kernel pages are now zero.
    ///
    /// # Safety
    /// The run is the caller's, and its contents are not wanted.
    pub unsafe fn discard(&self, run: Run) -> bool {
        let part = |index| Run::between(run.start.max(index * CHUNK), run.end().min((index + 1) * CHUNK));
        // SAFETY: the caller says so.
        run.chunks().all(|index| unsafe { self.arena.backing.discard_part(self.arena.space(), part(index)) })
    }

    /// Notes that a shard is about to be locked, so that [`Self::used`] lists it.
    #[inline]
    pub fn note_used(&self, shard: ShardId) {
        if self.highest.load(Relaxed) < shard {
            self.highest.fetch_max(shard, SeqCst);
        }
    }

    /// The shards that have been used. The memory of the others has never been touched.
    pub fn used(&self) -> impl Iterator<Item = ShardId> + use<> {
        1..=self.highest.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        self.used().map(|id| self.get(id)).fold(Usage::default(), |sum, shard| Usage {
            in_use: sum.in_use + shard.in_use.load(Relaxed),
            idle: sum.idle + shard.all_idle(),
            streak: sum.streak + shard.streak.load(Relaxed),
        })
    }
}
