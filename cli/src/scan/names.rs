//! Tells the roots apart, and names them: variables by symbol, stacks by thread, and mappings by address.

use std::ops::Range;

use object::LittleEndian as LE;
use object::elf::{PT_PHDR, PT_TLS};
use object::read::elf::ProgramHeader;

use super::paint::Paint;
use super::roots::{Roots, THREAD_RECORD};
use crate::inspect::{HIGHEST, Object, Subject, Thread, cpu};
use crate::report::holders::{Root, RootKind};
use crate::symbols::{Variables, demangled};

/// One node of the graph.
pub struct Holder {
    pub root: Root,
    pub ranges: Vec<Range<usize>>,
    /// What it has outside memory.
    pub words: Vec<u64>,
}

impl Holder {
    fn new(kind: RootKind, name: String, object: Option<&Object>) -> Self {
        let object = object.map(|object| object.region.path.to_string_lossy().into());
        Self { root: Root { kind, name, object }, ranges: Vec::new(), words: Vec::new() }
    }
}

fn variable_name(symbol: &str) -> String {
    demangled(symbol.into()).replace("[abi:cxx11]", "")
}

fn thread_name(thread: &Thread) -> String {
    if thread.name.is_empty() { thread.id.to_string() } else { format!("{} ({})", thread.id, thread.name) }
}

/// Stacks come last. `variables` has one entry for each object, or none to leave variables without names.
pub fn holders(
    subject: &dyn Subject,
    roots: &Roots,
    objects: &[Object],
    variables: &[Variables],
) -> Vec<Holder> {
    let (mut holders, mut paint) = (Vec::new(), Paint::new());
    let mut claim = |addresses: Range<usize>, holder: Holder| {
        // A pointer belongs to whatever has its first byte.
        let [start, end] = [addresses.start, addresses.end].map(|it| it.min(HIGHEST).next_multiple_of(8));
        paint.set(start..end, Some(holders.len()));
        holders.push(holder);
    };
    for region in &roots.maps.0 {
        let name = format!("{:#x} {}", region.addresses.start, region.path.display());
        claim(region.range(), Holder::new(RootKind::Mapping, name.trim_end().into(), None));
    }
    for object in objects {
        let name = object.region.path.file_name().unwrap_or_default().to_string_lossy();
        claim(object.range(), Holder::new(RootKind::Data, name.into(), Some(object)));
    }
    for (object, variables) in objects.iter().zip(variables) {
        for (addresses, name) in &variables.global {
            let addresses = object.place(addresses.clone());
            if roots.maps.at(addresses.start as u64).is_some_and(|region| region.writable) {
                claim(addresses, Holder::new(RootKind::Variable, variable_name(name), Some(object)));
            }
        }
    }
    claim(
        0..0,
        Holder { words: subject.held_by_kernel(), ..Holder::new(RootKind::Kernel, "epoll".into(), None) },
    );

    let all_locals = objects.iter().filter_map(locals_len).fold(0, usize::saturating_add);
    // Only the program's own thread-locals lie at a place that its file tells. It is the first to have this segment.
    let program = objects.iter().zip(variables).find(|(object, _)| object.segments(PT_PHDR).next().is_some());
    let program = program.and_then(|(object, variables)| Some((object, variables, locals_len(object)?)));
    for (thread, stack) in roots.threads.iter().zip(&roots.stacks) {
        let words = [&thread.general[..], &thread.vectors].concat();
        claim(
            stack.clone().unwrap_or(0..0),
            Holder { words, ..Holder::new(RootKind::Stack, thread_name(thread), None) },
        );
        let pointer = thread.thread_pointer.min(HIGHEST);
        let [below, above] =
            if cpu::LOCALS_DESCEND { [all_locals, THREAD_RECORD] } else { [THREAD_RECORD, all_locals] };
        let locals = pointer.saturating_sub(below)..pointer.saturating_add(above);
        claim(locals, Holder::new(RootKind::ThreadLocals, thread_name(thread), None));
        let Some((object, variables, len)) = program.filter(|_| cpu::LOCALS_DESCEND) else { continue };
        for (offsets, name) in &variables.thread_local {
            let [start, end] =
                [offsets.start, offsets.end].map(|offset| pointer.saturating_sub(len) + offset.min(len));
            let name = format!("{} in thread {}", variable_name(name), thread_name(thread));
            claim(start..end, Holder::new(RootKind::Variable, name, Some(object)));
        }
    }

    for (part, index) in roots.ranges.iter().flat_map(|range| paint.within(range.clone())) {
        holders[index].ranges.push(part);
    }
    holders.sort_by_key(|holder| holder.root.kind == RootKind::Stack);
    holders
}

/// The room that an object's thread-locals take.
fn locals_len(object: &Object) -> Option<usize> {
    let (_, header) = object.segments(PT_TLS).next()?;
    Some(header.p_memsz(LE).checked_next_multiple_of(header.p_align(LE).max(1))? as usize)
        .filter(|&len| len < HIGHEST)
}
