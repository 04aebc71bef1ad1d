//! Blocks that were freed while a stalled `fork` had the gate closed, and wait for it to open.

use super::{blocks, lifecycle};
use crate::arena::mark::Marker;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

/// A stack linked through the blocks' first words. It is only pushed to, or taken whole.
static TOP: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// `block` is a block of the arena that nobody uses again.
#[cold]
pub unsafe fn push(block: usize) {
    // SAFETY: the caller gives the block up.
    unsafe { Marker::get().put_on(block) };
    let _ = TOP.fetch_update(SeqCst, SeqCst, |top| {
        // SAFETY: as above.
        unsafe { *(block as *mut usize) = top };
        Some(block)
    });
    // The gate may have opened, and the stack been drained, since we were turned away.
    drain();
}

pub fn drain() {
    if TOP.load(SeqCst) == 0 {
        return;
    }
    let Some(pass) = lifecycle::enter() else { return };
    let mut block = TOP.swap(0, SeqCst);
    while block != 0 {
        // SAFETY: `push` linked these blocks, and their owners gave them up.
        unsafe {
            let next = *(block as *const usize);
            blocks::release(&pass, block);
            block = next;
        }
    }
}

/// Whether any block waits. While one does, its mark is all that says that it is free.
pub fn any() -> bool {
    TOP.load(SeqCst) != 0
}
