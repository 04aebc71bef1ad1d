//! The stack that the kernel or the C library gave the calling thread. Unlike a fiber's, it lasts as long as the thread.

use crate::os::{arch, memory, process, thread};
use std::ops::Range;

/// Nothing else is mapped this near the top of the first thread's stack, even by an emulator.
const FIRST_STACK: usize = 7 << 20;
/// The C library's record of a thread is no longer than this.
const RECORD: usize = 2304;
/// A thread's record and its thread-locals lie within this of the end of its stack.
const TOP: usize = 1 << 20;
/// No stack is smaller.
const LEAST: usize = 8 << 10;

/// glibc and musl both keep a stack's start and size side by side in the thread's record.
#[derive(Default)]
pub struct OwnStack {
    /// Where that is from the thread pointer. Zero until a thread has shown it.
    offset: usize,
}

impl OwnStack {
    /// It differs between two threads that have one [`thread::id`] and different stacks.
    #[inline(always)]
    pub fn mark(&self) -> usize {
        // SAFETY: every thread has a word at its thread pointer, and a record at the same distance from it.
        unsafe { arch::peek(thread::id().wrapping_add(self.offset)) }
    }

    pub fn holds(&mut self, addresses: Range<usize>) -> bool {
        let within = |stack: Range<usize>| stack.start <= addresses.start && addresses.end <= stack.end;
        let top = process::auxiliary(libc::AT_RANDOM);
        within(top.saturating_sub(FIRST_STACK)..top) || self.of_later_thread().is_some_and(within)
    }

    fn of_later_thread(&mut self) -> Option<Range<usize>> {
        // SAFETY: this only reads the thread pointer.
        let record = unsafe { libc::pthread_self() } as usize;
        let stack_at = |at: usize| {
            // SAFETY: both words are in the record, or in its page.
            let [start, size] = unsafe { [arch::peek(at), arch::peek(at + 8)] };
            let end = start.checked_add(size)?;
            (LEAST <= size && size < start && start < record && record < end && end - record < TOP)
                .then_some(start..end)
        };
        if self.offset == 0 {
            let end = (record + RECORD).min((record + 1).next_multiple_of(memory::page_size()));
            let found = (record..end - 8).step_by(8).find(|&at| stack_at(at).is_some())?;
            self.offset = found.wrapping_sub(thread::id());
        }
        stack_at(thread::id().wrapping_add(self.offset))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_stack_is_its_own_and_no_other_memory_is() {
        let of = |word: &usize| std::ptr::from_ref(word).addr()..std::ptr::from_ref(word).addr() + 8;
        let (mut own, outer, boxed) = (OwnStack::default(), 0, Box::new(0));
        assert!(own.holds(of(&outer)) && !own.holds(of(&boxed)));
        let inner = || own.holds(of(&std::hint::black_box(0))) && !own.holds(of(&outer));
        assert!(std::thread::scope(|scope| scope.spawn(inner).join().unwrap()));
    }
}
