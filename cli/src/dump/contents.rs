//! The memory of a dumped process. What the dump leaves out was zero, or is still in a file of this machine.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use super::layout::{Layout, Segment};
use super::notes::Notes;
use crate::inspect::Source;
use crate::symbols::{Maps, Region, open_plain};

/// The part of an object that a dump always has. Its build id lies there.
const HEAD: usize = 4096;

pub struct Contents {
    layout: Layout,
    /// A file's region has an inode if this machine has the file as it was.
    pub maps: Maps,
    /// The parts of the dump's file that are no holes.
    data: Vec<Range<u64>>,
}

impl Contents {
    pub fn new(layout: Layout, notes: &Notes) -> Self {
        let mut regions: BTreeMap<_, _> =
            layout.segments.iter().map(|it| (it.region.addresses.start, it.region.clone())).collect();
        for file in &notes.files {
            // `gcore` has no segment for a file's unchanged pages, so their rights are unknown.
            let unknown = || Region { readable: true, executable: true, ..file.clone() };
            let region = regions.entry(file.addresses.start).or_insert_with(unknown);
            (region.offset, region.path) = (file.offset, file.path.clone());
            region.addresses.end = region.addresses.end.max(file.addresses.end);
        }
        let mut regions: Vec<_> = regions.into_values().collect();
        regions.dedup_by(|next, before| next.addresses.start < before.addresses.end);
        let stack = regions.iter_mut().find(|it| !it.is_file() && it.addresses.contains(&notes.in_stack));
        stack.into_iter().for_each(|stack| stack.path = "[stack]".into());
        let mut contents = Self { data: data_of(&layout.file), layout, maps: Maps(Vec::new()) };
        let mut inodes = HashMap::new();
        for region in regions.iter().filter(|region| region.is_file() && region.offset == 0) {
            inodes.entry(region.path.clone()).or_insert_with(|| contents.inode_if_unchanged(region));
        }
        regions.iter_mut().for_each(|it| it.inode = inodes.get(&it.path).copied().flatten().unwrap_or(0));
        contents.maps = Maps(regions);
        contents
    }

    /// Only programs and libraries are opened.
    fn inode_if_unchanged(&self, region: &Region) -> Option<u64> {
        let (mut dumped, mut now) = ([0; HEAD], [0; HEAD]);
        let known = self.copy_stored(region.addresses.start, &mut dumped).unwrap_or(0);
        (known == 0 || dumped.starts_with(b"\x7fELF")).then_some(())?;
        let file = open_plain(&region.path)?;
        file.read_at(&mut now, 0).ok()?;
        (now.starts_with(b"\x7fELF") && dumped[..known] == now[..known])
            .then_some(file.metadata().ok()?.ino())
    }

    pub fn has_private_memory(&self) -> bool {
        let is_anonymous = |it: &Region| self.maps.at(it.addresses.start).is_some_and(|it| !it.is_file());
        self.layout
            .segments
            .iter()
            .any(|it| it.region.writable && !it.stored.is_empty() && is_anonymous(&it.region))
    }

    fn segments_from(&self, address: u64) -> &[Segment] {
        let all = &self.layout.segments;
        &all[all.partition_point(|segment| segment.region.addresses.end <= address)..]
    }

    /// The parts of `addresses` that the dump has bytes for.
    pub fn written(&self, addresses: Range<usize>) -> Vec<Range<usize>> {
        let (start, end, mut found) = (addresses.start as u64, addresses.end as u64, Vec::new());
        for Segment { region, stored } in
            self.segments_from(start).iter().take_while(|it| it.region.addresses.start < end)
        {
            let offset =
                |address: u64| stored.end.min(stored.start + address.saturating_sub(region.addresses.start));
            let address = |offset: u64| (region.addresses.start + (offset - stored.start)) as usize;
            let wanted = offset(start)..offset(end);
            let from = self.data.partition_point(|data| data.end <= wanted.start);
            for data in self.data[from..].iter().take_while(|data| data.start < wanted.end) {
                // The holes of a copy need not agree with the segment's words.
                found.push(
                    address(data.start.max(wanted.start)) / 8 * 8
                        ..address(data.end.min(wanted.end)).next_multiple_of(8),
                );
            }
        }
        found
    }

    fn copy_stored(&self, address: u64, bytes: &mut [u8]) -> Option<usize> {
        let Segment { region, stored } = self.segments_from(address).first()?;
        let offset = Some(stored.start + address.checked_sub(region.addresses.start)?)
            .filter(|&it| it < stored.end)?;
        let len = bytes.len().min((stored.end - offset) as usize);
        Some(self.layout.file.read_at(&mut bytes[..len], offset).unwrap_or(0))
    }

    fn copy_left_out(&self, address: u64, bytes: &mut [u8]) -> Option<usize> {
        let region = self.maps.at(address)?;
        let len = bytes.len().min((region.addresses.end - address) as usize);
        if !region.is_file() {
            bytes[..len].fill(0);
            return Some(len);
        }
        let file = (region.inode != 0).then(|| open_plain(&region.path))??;
        file.read_at(&mut bytes[..len], region.offset + (address - region.addresses.start)).ok()
    }
}

impl Source for Arc<Contents> {
    fn copy(&self, address: u64, bytes: &mut [u8]) -> usize {
        let mut done = 0;
        while let rest @ [_, ..] = &mut bytes[done..] {
            let at = address.saturating_add(done as u64);
            match self.copy_stored(at, rest).or_else(|| self.copy_left_out(at, rest)) {
                Some(len @ 1..) => done += len,
                _ => break,
            }
        }
        done
    }
}

/// The kernel leaves a hole for each page that was never written.
fn data_of(file: &File) -> Vec<Range<u64>> {
    // SAFETY: this touches no memory, and every read here names its own offset.
    let seek =
        |from: u64, kind| u64::try_from(unsafe { libc::lseek(file.as_raw_fd(), from as i64, kind) }).ok();
    let after =
        |from| seek(from, libc::SEEK_DATA).and_then(|start| Some(start..seek(start, libc::SEEK_HOLE)?));
    let first = after(0).unwrap_or(0..u64::MAX);
    std::iter::successors(Some(first), |last| after(last.end).filter(|next| next.end > last.end)).collect()
}
