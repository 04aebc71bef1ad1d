//! `fork`. The child finds the heap as it was at one instant, and mends whatever was locked at that instant.
//!
//! A pause makes that nearly always nothing. It is something if the fork outlasted the pause, as that of a large
//! process does. Then an owner's lists are made anew from its spans, and a shard's pages from its blocks.

use super::local::Local;
use super::mend::mend_shards;
use super::threads::Threads;
use crate::heap::shard::Shards;
use crate::heap::small::Supply;
use crate::os::{futex, process, thread};
use crate::tuning::PATIENCE_MS;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

impl Threads {
    /// Lets the other threads leave their slow paths. The caller is not inside one itself.
    pub fn before_fork(&self, local: &Local, shards: &Shards) {
        self.mend_if_child(local, shards);
        local.set_forks(local.forks.get() + 1);
        local.forked_in.set(process::id());
        self.pause.begin(local.forked_in.get());
        let mut polls = futex::polls_in(5 * PATIENCE_MS);
        let mut wait_while = |is_busy: &dyn Fn() -> bool| {
            while is_busy() && polls.next().is_some() {
                futex::sleep(futex::POLL);
            }
        };
        self.registry.slots().for_each(|slot| wait_while(&|| slot.is_inside.load(SeqCst)));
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
    pub unsafe fn after_fork_in_child(&self, local: &Local, shards: &Shards) {
        // In a new namespace a child may have its parent's id, so this does not ask for its own.
        // SAFETY: the caller says so.
        self.pause.end_if_inherited(
            |process| process == local.forked_in.get(),
            || unsafe { self.mend(local, shards) },
        );
        local.set_forks(0);
        // A worker that allocates little must not get a huge page of its own for it.
        shards.used().for_each(|id| _ = shards.get(id).pages.try_lock().map(|mut pages| pages.grown = 0));
    }

    /// What a thread does before it enters a slow path.
    #[inline]
    pub fn yield_to_fork(&self, local: &Local, shards: &Shards) {
        if self.pause.is_on() {
            self.wait_for_fork(local, shards);
        }
    }

    #[cold]
    fn wait_for_fork(&self, local: &Local, shards: &Shards) {
        self.mend_if_child(local, shards);
        if local.forks.get() == 0 {
            self.pause.wait();
        }
    }

    /// A child's handler that was registered before ours runs before it. It may allocate, or start a thread that does.
    fn mend_if_child(&self, local: &Local, shards: &Shards) {
        // Any other thread with a slot is in the parent.
        if local.forks.get() > 0 || !local.has_slot() {
            // SAFETY: every thread of a child comes here before its first slow path.
            self.pause.end_if_inherited(thread::was_forked_from, || unsafe { self.mend(local, shards) });
        }
    }

    /// # Safety
    /// This is a new child, and none of its threads is inside a slow path.
    unsafe fn mend(&self, local: &Local, shards: &Shards) {
        self.strays.store(0, Relaxed);
        // SAFETY: the threads that held locks are gone, and ours holds none.
        unsafe {
            shards.arena.after_fork();
            self.registry.after_fork();
            mend_shards(shards);
            self.owners.vacate_all_but(self.registry.slots().map(|slot| slot.owner.load(Relaxed)));
            for owner in self.owners.iter() {
                // If the caller is a thread that a handler has started, the one that forked runs on in its fast paths.
                Supply::new(&self.owners, shards, 0)
                    .inherit(owner, local.forks.get() == 0 && self.owners.is_held(owner.id));
            }
        }
    }
}
