//! What a running process and a core dump both offer.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::heap::Heap;
use super::thread::Thread;
use crate::report::{Identity, Report};
use crate::symbols::{Maps, Region, Symbols};

pub trait Subject: Sync {
    fn heap(&self) -> &Heap;

    fn identity(&self) -> Identity;

    /// The kernel's `PF_` flags.
    fn flags(&self) -> u64;

    fn regions(&self) -> Maps;

    fn symbols(&self) -> Symbols;

    /// The parts of `addresses`, which lie in `region`, that the program may have written. They are in order.
    fn written(&self, region: &Region, addresses: Range<usize>) -> Vec<Range<usize>>;

    /// Words that the program has left with the kernel.
    fn held_by_kernel(&self) -> Vec<u64>;

    /// The heap now, with the call sites of whatever has been sampled and is still live.
    fn report(&self) -> Result<Report>;

    /// Why its heap could not be read.
    fn refusal(&self) -> anyhow::Error;

    /// Whether it has ended, or has become another program.
    fn is_gone(&self) -> bool;
}

/// A subject's threads, for a scan.
pub trait Threads {
    /// Reads their registers, and keeps them stopped for at most `longest`, or with none until [`Self::release`].
    fn hold(&mut self, longest: Option<Duration>) -> Result<Vec<Thread>>;

    fn release(&mut self);

    /// Whether the heap was in order and nothing ran: during the last hold if that had no limit, and otherwise between
    /// the last two.
    fn stood_still(&self) -> bool;
}
