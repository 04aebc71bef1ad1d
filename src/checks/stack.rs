//! Where something happened.

use crate::host::unwind::{Frame, Unwinder};
use crate::os::signal::Trap;
use crate::os::thread;

pub const DEPTH: usize = 16;

/// An address inside each call, innermost first, and then zeros.
pub type Calls = [usize; DEPTH];

#[derive(Clone, Copy, Default)]
pub struct Stack {
    /// The kernel's number for the thread.
    pub thread: u32,
    pub calls: Calls,
}

impl Stack {
    /// The calling thread's stack above `frame`. Without an unwinder it has no calls.
    pub fn above(frame: Frame, unwinder: Option<&mut Unwinder>) -> Self {
        let mut calls = [0; DEPTH];
        if let Some(unwinder) = unwinder {
            unwinder.follow(frame, &mut calls, 0);
        }
        Self { thread: thread::known_id(), calls }
    }

    /// The same for a thread that handles a trap. The first entry is the instruction itself.
    pub fn at_trap(trap: &Trap, mut unwinder: Option<&mut Unwinder>) -> Self {
        let [pc, sp, fp] = trap.registers;
        let mut stack = Self::above(Frame { pc, sp, fp }, unwinder.as_deref_mut());
        // A function that calls none may have its return address in a register only.
        if let (0, Some(link)) = (stack.calls[0], trap.link) {
            stack = Self::above(Frame { pc: link.saturating_sub(1), sp, fp }, unwinder);
            stack.push(link.saturating_sub(1));
        }
        stack.push(pc);
        stack
    }

    fn push(&mut self, innermost: usize) {
        self.calls.rotate_right(1);
        self.calls[0] = innermost;
    }
}
