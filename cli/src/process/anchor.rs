//! Finds the copies of the library in a process, by the note that each carries.

use std::collections::HashSet;
use std::mem::offset_of;

use object::LittleEndian as LE;
use object::elf::{FileHeader64, PT_LOAD, PT_NOTE, ProgramHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use polymalloc_layers::report::anchor::{Anchor, LAYOUT, NOTE_TYPE};

use super::memory::Remote;
use super::refusal::Refusal;
use crate::symbols::{Maps, Region};
use crate::text::printable;

/// Far above what a linker writes.
const MOST_SEGMENTS: usize = 256;
const MOST_NOTE_SEGMENTS: usize = 8;
const MOST_NOTE_BYTES: u64 = 8 << 10;
const MOST_COPIES: usize = 16;

/// Addresses in the process.
#[derive(Clone, Copy)]
pub struct Library {
    pub heap: usize,
    pub mailbox: usize,
}

/// The copies that this command can read, with the version of each. There is at least one.
pub fn find(remote: &Remote, maps: &Maps) -> Result<Vec<(Library, String)>, Refusal> {
    let code: HashSet<_> =
        maps.0.iter().filter(|it| it.executable && it.is_file()).map(|it| &it.path).collect();
    let objects = maps.0.iter().filter(|region| region.offset == 0 && code.contains(&region.path));
    let is_named = code
        .iter()
        .filter_map(|path| path.file_name()?.to_str())
        .any(|name| name.starts_with("libpolymalloc.so"));
    let mut refusal = if is_named { Refusal::OtherVersion(None) } else { Refusal::OtherAllocator };
    let mut found = Vec::new();
    for anchor in objects.filter_map(|object| anchor_of(remote, object)).take(MOST_COPIES) {
        match read(remote, anchor) {
            Ok(library) => found.push(library),
            Err(cause) => refusal = cause,
        }
    }
    if found.is_empty() { Err(refusal) } else { Ok(found) }
}

fn anchor_of(remote: &Remote, object: &Region) -> Option<usize> {
    let start = object.addresses.start;
    let header = remote.bytes(start, size_of::<FileHeader64<LE>>())?;
    let header = FileHeader64::<LE>::parse(&*header).ok()?;
    let len = usize::from(header.e_phnum(LE)).min(MOST_SEGMENTS) * size_of::<ProgramHeader64<LE>>();
    let segments = remote.bytes(start.wrapping_add(header.e_phoff(LE)), len)?;
    let segments: &[ProgramHeader64<LE>] = object::pod::slice_from_all_bytes(&segments).ok()?;
    let first = segments.iter().find(|segment| segment.p_type(LE) == PT_LOAD)?;
    let bias = start.wrapping_sub(first.p_vaddr(LE)).wrapping_add(first.p_offset(LE));
    segments.iter().filter(|segment| segment.p_type(LE) == PT_NOTE).take(MOST_NOTE_SEGMENTS).find_map(
        |segment| {
            let address = bias.wrapping_add(segment.p_vaddr(LE));
            let bytes = remote.bytes(address, segment.p_memsz(LE).min(MOST_NOTE_BYTES) as usize)?;
            let mut notes = NoteIterator::<FileHeader64<LE>>::new(LE, segment.p_align(LE), &bytes).ok()?;
            let note = std::iter::from_fn(|| notes.next().ok()?)
                .find(|note| note.name() == b"polymalloc" && note.n_type(LE).0 == NOTE_TYPE)?;
            let place = (address as usize).wrapping_add(note.desc().as_ptr().addr() - bytes.as_ptr().addr());
            Some(place.wrapping_add_signed(i32::from_le_bytes(*note.desc().first_chunk()?) as isize))
        },
    )
}

fn read(remote: &Remote, anchor: usize) -> Result<(Library, String), Refusal> {
    let field = |offset| remote.word(anchor.wrapping_add(offset)).ok_or(Refusal::Unreadable);
    let version = remote.bytes(anchor as u64, offset_of!(Anchor, layout)).ok_or(Refusal::Unreadable)?;
    let version = printable(String::from_utf8_lossy(&version).trim_end_matches('\0'));
    if field(offset_of!(Anchor, layout))? != LAYOUT {
        return Err(Refusal::OtherVersion(Some(version)));
    }
    // These lead nowhere until the loader has relocated them.
    let pointer = |offset| {
        Some(field(offset)? as usize).filter(|&to| remote.word(to).is_some()).ok_or(Refusal::Unreadable)
    };
    Ok((
        Library { heap: pointer(offset_of!(Anchor, heap))?, mailbox: pointer(offset_of!(Anchor, mailbox))? },
        version,
    ))
}
