//! `fork`. The child finds the heap as it was at one instant, and gives up whatever was locked at that instant.
//!
//! A pause makes that nearly always nothing. It is something only if the fork stalled, or outran a thread that
//! was preempted. Then the blocks of the locked shard stay valid in the child, but are not used again once freed.

use super::cache::Cache;
use super::local::Local;
use super::shard::{ORPHANED, State};
use super::slot::Stage;
use super::state::Heap;
use crate::arena::{CHUNK, Owner, ShardId};
use crate::os::{futex, process, thread};
use crate::tuning::FORK_PATIENCE_MS;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

const POLL: Duration = Duration::from_micros(50);

impl Heap {
    /// Lets the other threads leave their slow paths. The caller is not inside one itself.
    pub fn before_fork(&self, local: &Local, is_single_threaded: bool) {
        if is_single_threaded {
            return;
        }
        self.mend_if_child(local);
        local.set_forks(local.forks.get() + 1);
        local.forked_in.set(process::id());
        self.pause.begin(local.forked_in.get());
        let mut polls = 0..5 * FORK_PATIENCE_MS as u128 * 1000 / POLL.as_micros();
        let mut wait_while = |is_busy: &dyn Fn() -> bool| {
            while is_busy() && polls.next().is_some() {
                futex::sleep(POLL);
            }
        };
        self.threads.slots().for_each(|slot| wait_while(&|| slot.is_held()));
        wait_while(&|| self.strays.load(SeqCst) != 0);
    }

    pub fn after_fork_in_parent(&self, local: &Local) {
        if let Some(forks) = local.forks.get().checked_sub(1) {
            local.set_forks(forks);
            self.pause.end();
        }
    }

    /// # Safety
    /// The caller is the thread that a new child began with, and is not inside a slow path.
    pub unsafe fn after_fork_in_child(&self, local: &Local) {
        // In a new namespace a child may have its parent's id, so this does not ask for its own.
        // SAFETY: the caller says so.
        self.pause.end_if_inherited(|process| process == local.forked_in.get(), || unsafe { self.mend() });
        local.set_forks(0);
        // A worker that allocates little must not get a huge page of its own for it.
        self.shards
            .used()
            .for_each(|id| _ = self.shards.get(id).state.try_lock().map(|mut state| state.pages.grown = 0));
    }

    /// What a thread does before it enters a slow path, while one forks.
    #[cold]
    pub(super) fn yield_to_fork(&self, local: &Local) {
        self.mend_if_child(local);
        if local.forks.get() == 0 {
            self.pause.wait();
        }
    }

    /// A child's handler that was registered before ours runs before it. It may allocate, or start a thread that does.
    fn mend_if_child(&self, local: &Local) {
        // Any other thread with a slot is in the parent.
        if local.forks.get() > 0 || !local.has_slot() {
            // SAFETY: every thread of a child comes here before its first slow path.
            self.pause.end_if_inherited(thread::was_forked_from, || unsafe { self.mend() });
        }
    }

    /// # Safety
    /// This is a new child, and none of its threads is inside a slow path.
    unsafe fn mend(&self) {
        self.strays.store(0, Relaxed);
        // SAFETY: the caller says so.
        unsafe {
            self.shards.arena.after_fork();
            self.threads.after_fork();
            for slot in self.threads.slots() {
                let is_parked = slot.thread.load(Relaxed) == 0;
                match slot.hold() {
                    Some(_) if !is_parked => {}
                    // Its thread may have been in the middle of a pop, so the next must start it afresh.
                    Some(held) => held.set_stage(Stage::Emptied),
                    None => {
                        // Some of its blocks may have gone back already. Only an owner leaves a cache like that.
                        Cache::at(slot.cache.load(Relaxed))
                            .filter(|_| is_parked)
                            .inspect(|cache| cache.reset());
                        slot.inherit().set_stage(Stage::Emptied);
                    }
                }
            }
            for id in self.shards.used().chain([ORPHANED]).filter(|&id| self.shards.get(id).state.is_locked())
            {
                self.orphan(id);
            }
        }
    }

    /// Hands all the chunks of a locked shard to nobody, and starts it afresh.
    ///
    /// # Safety
    /// The holder of the lock is gone.
    unsafe fn orphan(&self, id: ShardId) {
        let (arena, state) = (&self.shards.arena, &self.shards.get(id).state);
        for index in (0..arena.space().chunks()).filter(|&index| arena.chunk(index).owner().shard() == id) {
            arena.chunk(index).set_owner(Owner::new(ORPHANED, arena.chunk(index).owner().density()));
            let granules = (index * CHUNK..(index + 1) * CHUNK).step_by(1 << arena.map.granule_shift());
            granules
                .filter_map(|offset| arena.map.entry(arena.space().address(offset)))
                .for_each(|entry| entry.move_to(ORPHANED));
        }
        // SAFETY: the caller says so. All zero is a new state, which is too large for a small stack.
        unsafe {
            state.data_ptr().cast::<State>().write_bytes(0, 1);
            state.force_unlock();
        }
    }
}
