//! The heap's life in a process: set-up, `fork` and exit.
//!
//! Set-up happens on first use, which may come before any constructor, and it neither allocates nor
//! makes a system call. What needs libc to be running waits for our constructor.

use super::gate::{Closed, Gate, Pass};
use super::{ARENA, checked, deferred, purger, threads};
use crate::arena::Options;
use crate::os::process;
use crate::os::thread::{self, ExitHook};
use crate::strategy::{self, Strategy};
use crate::{config, fault};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub struct Heap {
    pub strategy: &'static dyn Strategy,
    pub full_checks: bool,
    /// `None` if the program has used up libc's keys, in which case threads get no caches.
    pub exit_hook: Option<ExitHook>,
}

static HEAP: OnceLock<Heap> = OnceLock::new();
pub static GATE: Gate = Gate::new();
static CLOSED_FOR_FORK: AtomicBool = AtomicBool::new(false);

#[inline]
pub fn heap() -> &'static Heap {
    HEAP.get_or_init(|| {
        let settings = config::get();
        let strategy = strategy::for_process(settings.strategy);
        let options = Options {
            limit: settings.limit,
            never_huge: settings.never_huge,
            purge_at_once: settings.purge_ms == Some(0),
            poison: settings.full_checks,
        };

        ARENA.configure(strategy.geometry(), options);
        Heap { strategy, full_checks: settings.full_checks, exit_hook: ExitHook::new(threads::detach) }
    })
}

/// Permission to use the strategy and the arena; `None` while a `fork` has stalled, and once a fault
/// is stopping the program: it may hold a lock, and a handler of the signal may allocate.
#[inline]
pub fn enter() -> Option<Pass<'static>> {
    if fault::is_stopping() { None } else { GATE.enter(thread::id()) }
}

/// Brings the strategy and the arena to rest. The fast paths of other threads run on.
pub fn close() -> Closed<'static> {
    GATE.close(thread::id())
}

/// Called when a thread first allocates.
pub fn thread_started() {
    purger::keep_running();
}

#[used]
#[unsafe(link_section = ".init_array.00100")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn constructor() {
        heap();
        process::at_fork(before_fork, after_fork_in_parent, after_fork_in_child);
        purger::start();
    }
    constructor
};

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = {
    extern "C" fn destructor() {
        if heap().full_checks {
            checked::at_exit();
        }
        // A plugin that has this heap inside it may be about to be unloaded.
        if let Some(hook) = heap().exit_hook {
            hook.retire();
        }
    }
    destructor
};

/// A process with one thread leaves the gate alone: there is nobody to wait for, and if a signal handler
/// forks, the thread may be inside. So may one that a fault is stopping.
extern "C" fn before_fork() {
    if !process::is_single_threaded() && !fault::is_stopping() {
        GATE.close_for_fork(thread::id());
        ARENA.mappings().before_fork();
        CLOSED_FOR_FORK.store(true, Relaxed);
    }
}

extern "C" fn after_fork_in_parent() {
    if CLOSED_FOR_FORK.swap(false, Relaxed) {
        ARENA.mappings().after_fork_in_parent();
        GATE.open();
        deferred::drain();
    }
}

extern "C" fn after_fork_in_child() {
    if CLOSED_FOR_FORK.swap(false, Relaxed) {
        // SAFETY: this is the child's handler.
        unsafe { ARENA.mappings().after_fork_in_child() };
        threads::after_fork();
        GATE.reset();
        if heap().full_checks {
            checked::after_fork();
        }
        deferred::drain();
    }
    purger::start();
}
