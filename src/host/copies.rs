//! Other copies of this library in the process: a preload, say, beside a program that has it built in.
//!
//! A copy need not export any symbol, so each carries an ELF note by which the others know it.

use super::loader::Loader;
use super::object::Object;
use crate::os::mapped::Bytes;
use crate::os::syscall::Errno;

/// The lengths of the owner's name and of the contents, the type, and the name.
#[repr(C, align(4))]
struct Note([u8; 24]);

#[used]
#[unsafe(link_section = ".note.polymalloc.copy")]
static NOTE: Note = Note(*b"\x0b\0\0\0\0\0\0\0copypolymalloc\0\0");

fn is_copy(object: &Object) -> bool {
    let mut notes = object.segments(libc::PT_NOTE, 0).map(|notes| object.bytes(notes.start, notes.len()));
    notes.any(|notes| notes.windows(size_of::<Note>()).any(|note| note == NOTE.0))
}

/// Nothing for the first copy in the process. For any other, a name that tells it from the rest: a dot and
/// its file's name, and under `dlmopen` its address too.
pub fn suffix() -> Result<Bytes, Errno> {
    let describe = |loader: &Loader| {
        let mut suffix = Bytes::new();
        let Some(ours) = loader.ours() else { return Ok(suffix) };
        let first = loader.find(0, &mut is_copy).map_or(ours.rank, |first| first.rank);
        if first < ours.rank || !loader.is_main_namespace() {
            suffix.push(b'.')?;
            suffix.extend(ours.file_name())?;
        }
        if !loader.is_main_namespace() {
            write!(suffix, ".{:x}", ours.base)?;
        }
        Ok(suffix)
    };
    Loader::hold(describe).unwrap_or(Ok(Bytes::new()))
}
