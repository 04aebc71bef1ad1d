//! `POLYMALLOC_CHECK=sampled` for this process: its guard pages, and its handler for their traps.
//!
//! The program may install a handler of its own at any time, and `sigaction` is not ours to watch. So whenever a
//! block is guarded or freed, ours goes in front again. The program's may pass faults on to the one that it
//! replaced, which is ours. Each time round therefore has a function of its own, and the chain never loops.

use super::instance::HEAP;
use crate::arena::Block;
use crate::checks::Guards;
use crate::fault::Call;
use crate::heap::{Local, Request};
use crate::host::unwind::Frame;
use crate::os::signal::{Action, Handler, Trap};
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

static GUARDS: Guards = Guards::new();

const HANDLERS: [Handler; 8] =
    [handle::<0>, handle::<1>, handle::<2>, handle::<3>, handle::<4>, handle::<5>, handle::<6>, handle::<7>];
/// What each of those stands in front of.
static BEHIND: [OnceLock<Action>; HANDLERS.len()] = [const { OnceLock::new() }; HANDLERS.len()];
static IS_INSTALLING: AtomicBool = AtomicBool::new(false);

unsafe extern "C" fn handle<const ROUND: usize>(_: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the arguments are the kernel's.
    unsafe {
        Trap::of(info, context).filter(|trap| GUARDS.holds(trap.address)).inspect(|trap| GUARDS.judge(trap));
        BEHIND[ROUND].get().inspect(|action| action.perform(info, context));
    }
}

fn round_of(action: &Action) -> Option<usize> {
    HANDLERS.iter().position(|&handler| action.calls(handler))
}

fn stand_in_front() {
    let Some(theirs) = Action::current().filter(|action| round_of(action).is_none()) else { return };
    if IS_INSTALLING.swap(true, Acquire) {
        return;
    }
    if let Some(round) = BEHIND.iter().position(|behind| behind.get_or_init(|| theirs).is_like(&theirs)) {
        // If another thread has installed one in between, that one stays.
        theirs
            .through(HANDLERS[round])
            .install()
            .filter(|old| !old.is_like(&theirs))
            .inspect(|old| _ = old.install());
    }
    IS_INSTALLING.store(false, Release);
}

/// For a library that may be about to be unloaded.
pub fn step_aside() {
    Action::current().and_then(|action| BEHIND[round_of(&action)?].get()?.install());
}

/// # Safety
/// The caller is the only thread of a new child.
pub unsafe fn after_fork() {
    IS_INSTALLING.store(false, Release);
    // SAFETY: the caller says so.
    unsafe { GUARDS.after_fork() };
}

#[inline]
pub fn holds(address: usize) -> bool {
    GUARDS.holds(address)
}

/// Now and then returns a guarded block, for a request that has run its thread's countdown out.
#[inline(never)]
pub fn allocate(local: &Local, request: Request) -> Option<Block> {
    GUARDS.chooses(local, request, || HEAP.now_ms()).then_some(())?;
    let pointer = GUARDS.allocate(request, Frame::here(), local.random())?;
    stand_in_front();
    // SAFETY: the block is ours.
    Some(unsafe { Block::at(pointer) })
}

/// # Safety
/// The pool [`holds`] the pointer, and nobody uses its block again.
#[cold]
pub unsafe fn free(pointer: *mut u8, call: Call) {
    // SAFETY: the caller says so.
    unsafe { GUARDS.free(pointer.addr(), call, Frame::here()) };
    stand_in_front();
}

/// For a pointer that the pool [`holds`].
#[cold]
pub fn size_of(pointer: *mut u8, call: Call) -> usize {
    GUARDS.size_of(pointer.addr(), call, Frame::here())
}
