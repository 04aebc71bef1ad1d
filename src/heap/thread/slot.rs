//! A slot: what the heap knows of one thread.

use crate::os::segments::Zeroable;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicUsize};

#[repr(C, align(64))]
pub struct Slot {
    /// Its thread's [`crate::os::thread::id`], or zero.
    pub thread: AtomicUsize,
    /// The owner that its thread holds, or zero.
    pub owner: AtomicU16,
    /// Its thread is in a slow path.
    pub is_inside: AtomicBool,
    /// Its thread is forking, and so may be the one that a child has.
    pub is_forking: AtomicBool,
    /// The kernel's number for the thread, if anyone is to ask whether it lives.
    pub kernel_id: AtomicU32,
    /// It belongs to the registry's lock. A link is one more than an index.
    pub next: AtomicU32,
}

// SAFETY: integers and flags.
unsafe impl Zeroable for Slot {}
