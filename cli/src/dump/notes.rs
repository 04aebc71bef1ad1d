//! What a core dump says beside the memory: the process, its threads, and the files that it mapped.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use object::LittleEndian as LE;
use object::elf::FileHeader64;
use object::read::elf::NoteIterator;

use super::layout::Layout;
use crate::inspect::{HIGHEST, Thread, cpu};
use crate::symbols::Region;

const PROCESS: u32 = 3;
const AUXILIARY: u32 = 6;
const FILES: u32 = u32::from_be_bytes(*b"FILE");

#[derive(Default)]
pub struct Notes {
    pub pid: u32,
    pub command: Vec<String>,
    pub flags: u64,
    pub threads: Vec<Thread>,
    /// An address in the first thread's stack.
    pub in_stack: u64,
    /// With no rights and no inode.
    pub files: Vec<Region>,
}

impl Notes {
    pub fn read(layout: &Layout) -> Result<Self> {
        const DAMAGED: &str = "the dump is damaged: its notes make no sense";
        let mut notes = Self::default();
        for stored in &layout.notes {
            let mut bytes = vec![0; (stored.end - stored.start) as usize];
            layout.file.read_exact_at(&mut bytes, stored.start)?;
            let mut all = NoteIterator::<FileHeader64<LE>>::new(LE, 4, &bytes).ok().context(DAMAGED)?;
            while let Some(note) = all.next().ok().context(DAMAGED)? {
                if [&b"CORE"[..], b"LINUX"].contains(&note.name()) {
                    notes.learn(note.n_type(LE).0, note.desc()).context(DAMAGED)?;
                }
            }
        }
        ensure!(
            !notes.threads.is_empty(),
            "the dump has no thread's registers, so it is not of a Linux process"
        );
        ensure!(!notes.files.is_empty(), "the dump does not list its process's files");
        Ok(notes)
    }

    /// The offsets are those of `elf_prstatus` and `elf_prpsinfo`.
    fn learn(&mut self, kind: u32, bytes: &[u8]) -> Option<()> {
        let number = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        match kind {
            Thread::GENERAL_SET => {
                let mut thread = Thread { id: number(32)?, own_id: number(32)?, ..Thread::default() };
                thread.learn(kind, &words(bytes.get(112..112 + 8 * cpu::GENERAL)?));
                self.threads.push(thread);
            }
            PROCESS => {
                let line = bytes.get(56..136)?.split(|&byte| byte == 0).next()?;
                (self.flags, self.pid) = (number(8)?.into(), number(24)?);
                self.command = String::from_utf8_lossy(line).split_whitespace().map(Into::into).collect();
            }
            AUXILIARY => {
                let vector = words(bytes);
                self.in_stack = vector
                    .as_chunks()
                    .0
                    .iter()
                    .find(|[key, _]| *key == libc::AT_RANDOM)
                    .map_or(0, |it| it[1]);
            }
            FILES => self.files = files(bytes)?,
            // Each thread's other registers follow its general ones.
            _ => self.threads.last_mut().into_iter().for_each(|thread| thread.learn(kind, &words(bytes))),
        }
        Some(())
    }
}

fn words(bytes: &[u8]) -> Vec<u64> {
    bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect()
}

/// A count and the unit of offsets; a start, an end and an offset for each; and then the paths.
fn files(bytes: &[u8]) -> Option<Vec<Region>> {
    let [count, unit] = words(bytes.get(..16)?).try_into().ok()?;
    let (table, paths) = bytes[16..].split_at_checked((count as usize).checked_mul(24)?)?;
    let region = |(&[start, end, offset], path): (&[u64; 3], &[u8])| {
        let (offset, path) = (offset.checked_mul(unit)?, OsStr::from_bytes(path).into());
        let is_sound =
            start < end && end < HIGHEST as u64 && offset < HIGHEST as u64 && (start | end) % 8 == 0;
        is_sound.then_some(Region { addresses: start..end, offset, path, ..Region::default() })
    };
    words(table).as_chunks().0.iter().zip(paths.split(|&byte| byte == 0)).map(region).collect()
}
