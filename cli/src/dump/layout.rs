//! Where the parts of a core dump lie in its file. Any other file is refused here, with the cause.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use object::elf::{ET_CORE, FileHeader64, PF_R, PF_W, PF_X, PT_LOAD, PT_NOTE};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache};

use crate::inspect::{HIGHEST, cpu};
use crate::symbols::{Region, open_plain};
use crate::text::count;

/// Each is far above any process's: 16 times the kernel's usual limit, and the registers of 40,000 threads.
const MOST_SEGMENTS: usize = 1 << 20;
const MOST_NOTE_BYTES: u64 = 512 << 20;

pub struct Layout {
    pub file: File,
    /// In order of address, and apart.
    pub segments: Vec<Segment>,
    pub notes: Vec<Range<u64>>,
}

pub struct Segment {
    /// It has no path.
    pub region: Region,
    /// Where the file has its bytes. The dump may leave out all, or all but the first.
    pub stored: Range<u64>,
}

impl Layout {
    pub fn open(path: &Path) -> Result<Self> {
        let status = path.metadata().context("neither a process id nor a core dump that can be opened")?;
        ensure!(status.is_file(), "not a core dump: it is not a plain file");
        ensure!(status.len() > 0, "the file is empty; was `ulimit -c` zero, or the disk full?");
        let file = open_plain(path).map_or_else(|| File::open(path), Ok)?;
        let mut head = [0; size_of::<FileHeader64<LE>>()];
        let head_len = file.read_at(&mut head, 0)?;
        check_kind(&head[..head_len])?;

        let truncated = |wanted: String| {
            let has = count(status.len());
            format!(
                "the dump is truncated: it has {has} bytes{wanted}; was `ulimit -c` too low, or the disk full?"
            )
        };
        let data = ReadCache::new(&file);
        let header = FileHeader64::<LE>::parse(&data).ok().with_context(|| truncated(String::new()))?;
        ensure!(
            header.e_type(LE) == ET_CORE,
            "not a core dump: it is a program, a library or an object file"
        );
        ensure!(
            header.e_machine(LE).0 == cpu::MACHINE,
            "the dump is from another kind of CPU than {}",
            cpu::NAME
        );
        let headers = header.phnum(LE, &data).ok().with_context(|| truncated(String::new()))?;
        ensure!(headers as usize <= MOST_SEGMENTS, "the dump is damaged: it claims {headers} segments");
        let headers = header.program_headers(LE, &data).ok().with_context(|| truncated(String::new()))?;

        let (mut segments, mut notes, mut total) = (Vec::new(), Vec::new(), 0u64);
        let stored = |it: &object::elf::ProgramHeader64<LE>| {
            it.p_offset(LE)..it.p_offset(LE).saturating_add(it.p_filesz(LE))
        };
        let end = headers.iter().filter(|it| it.p_filesz(LE) > 0).map(|it| stored(it).end).max().unwrap_or(0);
        ensure!(end <= status.len(), truncated(format!(" of {}", count(end))));
        for header in headers {
            let (start, len, flags) = (header.p_vaddr(LE), header.p_memsz(LE), header.p_flags(LE).0);
            total = total.saturating_add(header.p_filesz(LE));
            if header.p_type(LE) == PT_NOTE {
                notes.push(stored(header));
            } else if header.p_type(LE) == PT_LOAD && start < HIGHEST as u64 && len > 0 {
                let is_sound = len < HIGHEST as u64 && header.p_filesz(LE) <= len && (start | len) % 8 == 0;
                ensure!(is_sound, "the dump is damaged: its segment at {start:#x} has an impossible size");
                let [readable, writable, executable] = [PF_R, PF_W, PF_X].map(|flag| flags & flag.0 != 0);
                let region = Region {
                    addresses: start..start + len,
                    readable,
                    writable,
                    executable,
                    ..Region::default()
                };
                segments.push(Segment {
                    region,
                    stored: if header.p_filesz(LE) == 0 { 0..0 } else { stored(header) },
                });
            }
        }
        segments.sort_by_key(|segment| segment.region.addresses.start);
        let are_apart =
            segments.windows(2).all(|it| it[0].region.addresses.end <= it[1].region.addresses.start);
        ensure!(are_apart && total <= status.len(), "the dump is damaged: its segments overlap");
        let note_bytes: u64 = notes.iter().map(|it| it.end - it.start).sum();
        ensure!(note_bytes <= MOST_NOTE_BYTES, "the dump is damaged: it claims {note_bytes} bytes of notes");
        drop(data);
        Ok(Self { file, segments, notes })
    }
}

fn check_kind(head: &[u8]) -> Result<()> {
    const PACKERS: [(&[u8], &str); 4] = [
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"\x04\x22\x4d\x18", "lz4"),
        (b"\xfd7zXZ", "xz"),
        (b"\x1f\x8b", "gzip"),
    ];
    if let Some((_, packer)) = PACKERS.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!(
            "the file is compressed; unpack it with `{packer} -d`, or get it with `coredumpctl dump -o FILE`"
        );
    }
    ensure!(
        !head.starts_with(b"ProblemType:"),
        "this is a report of Apport; get its CoreDump with `apport-unpack`"
    );
    ensure!(!head.starts_with(b"{"), "not a core dump: it looks like a report, which `polymalloc map` reads");
    ensure!(
        head.iter().zip(b"\x7fELF").all(|(one, other)| one == other),
        "not a core dump: it is not an ELF file"
    );
    ensure!(
        head.get(4..6).is_none_or(|kind| kind == [2, 1]),
        "the dump is of a 32-bit or big-endian process"
    );
    Ok(())
}
