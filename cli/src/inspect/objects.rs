//! The program and its libraries, as they lie in memory.

use std::collections::HashSet;
use std::ops::Range;

use object::LittleEndian as LE;
use object::elf::{FileHeader64, PF_X, PT_LOAD, ProgramHeader64, ProgramType};
use object::read::elf::{FileHeader, ProgramHeader};

use super::memory::{HIGHEST, Remote};
use crate::symbols::{Maps, Region};

/// Far above what a linker writes.
const MOST_SEGMENTS: usize = 256;

pub struct Object {
    /// The one that has its header.
    pub region: Region,
    /// What the loader has added to the linker's addresses.
    pub bias: usize,
    headers: Vec<ProgramHeader64<LE>>,
}

impl Object {
    /// In order of address.
    pub fn all(remote: &Remote, maps: &Maps) -> Vec<Self> {
        let code: HashSet<_> =
            maps.0.iter().filter(|it| it.executable && it.is_file()).map(|it| &it.path).collect();
        let starts = maps.0.iter().filter(|region| region.offset == 0 && code.contains(&region.path));
        let mut objects: Vec<_> = starts.filter_map(|region| Self::at(remote, region)).collect();
        // The segments of a small file may all start in its first page.
        objects.dedup_by(|next, first| {
            next.region.path == first.region.path && first.range().contains(&next.region.range().start)
        });
        objects
    }

    fn at(remote: &Remote, region: &Region) -> Option<Self> {
        let start = region.addresses.start;
        let header = remote.bytes(start, size_of::<FileHeader64<LE>>())?;
        let header = FileHeader64::<LE>::parse(&*header).ok()?;
        let len = usize::from(header.e_phnum(LE)).min(MOST_SEGMENTS) * size_of::<ProgramHeader64<LE>>();
        let headers = remote.bytes(start.wrapping_add(header.e_phoff(LE)), len)?;
        let headers: &[ProgramHeader64<LE>] = object::pod::slice_from_all_bytes(&headers).ok()?;
        let first = headers.iter().find(|segment| segment.p_type(LE) == PT_LOAD)?;
        let bias = start.wrapping_sub(first.p_vaddr(LE)).wrapping_add(first.p_offset(LE)) as usize;
        Some(Self { region: region.clone(), bias, headers: headers.into() })
    }

    /// Where the linker's `addresses` lie. Empty if that makes no sense.
    pub fn place(&self, addresses: Range<usize>) -> Range<usize> {
        let start = self.bias.wrapping_add(addresses.start);
        if start < HIGHEST && addresses.len() < HIGHEST { start..start + addresses.len() } else { 0..0 }
    }

    pub fn segments(&self, kind: ProgramType) -> impl Iterator<Item = (Range<usize>, &ProgramHeader64<LE>)> {
        self.headers.iter().filter(move |header| header.p_type(LE) == kind).map(|header| {
            let start = header.p_vaddr(LE) as usize;
            (self.place(start..start.saturating_add(header.p_memsz(LE) as usize)), header)
        })
    }

    pub fn range(&self) -> Range<usize> {
        hull(self.segments(PT_LOAD).map(|(addresses, _)| addresses))
    }

    pub fn code(&self) -> Range<usize> {
        hull(
            self.segments(PT_LOAD)
                .filter(|(_, it)| it.p_flags(LE).0 & PF_X.0 != 0)
                .map(|(addresses, _)| addresses),
        )
    }
}

fn hull(ranges: impl Iterator<Item = Range<usize>>) -> Range<usize> {
    ranges.reduce(|all, one| all.start.min(one.start)..all.end.max(one.end)).unwrap_or(0..0)
}
