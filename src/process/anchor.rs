//! The note that leads a command to this process's heap. It is data alone, and no code reads it.

use super::instance::HEAP;
use super::leaks::NOTICE;
use super::sampling::SAMPLING;
use crate::report::anchor::{Anchor, NOTE_TYPE};

#[used]
static ANCHOR: Anchor = Anchor::new(&HEAP, &SAMPLING.mailbox, &NOTICE);

// Rust has no constant for the distance between two symbols. These directives are the same for every CPU.
std::arch::global_asm!(
    ".pushsection .note.polymalloc.heap, \"a\", %note",
    ".balign 4",
    ".long 11, 4, {kind}",
    ".asciz \"polymalloc\"",
    ".balign 4",
    ".hidden {anchor}",
    ".long {anchor} - .",
    ".popsection",
    kind = const NOTE_TYPE,
    anchor = sym ANCHOR,
);
